//! Compiles the tc-BPF program in `bpf/`, which tsnd carries inside itself.

use std::env;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    println!("cargo::rerun-if-changed=bpf");
    println!("cargo::rerun-if-env-changed=CLANG");
    let clang = env::var("CLANG").unwrap_or("clang".into());
    let is_big_endian = env::var("CARGO_CFG_TARGET_ENDIAN").is_ok_and(|order| order == "big");
    let object = PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default()).join("tsnd.bpf.o");
    let status = Command::new(&clang)
        .args(["-target", if is_big_endian { "bpfeb" } else { "bpfel" }])
        // The kernel needs the types that -g records. Without the directory, any two builds give the same bytes.
        .args([
            "-mcpu=v3",
            "-O2",
            "-g",
            "-fdebug-compilation-dir=.",
            "-fno-strict-aliasing",
            "-nostdinc",
            "-Wall",
        ])
        .args(["-c", "bpf/main.c", "-o"])
        .arg(object)
        .status();
    let cause = match status {
        Ok(status) if status.success() => return ExitCode::SUCCESS,
        Ok(status) => format!("{clang} failed ({status})"),
        Err(error) => format!("cannot run {clang}: {error}"),
    };
    eprintln!(
        "error: building tsnd needs clang 14 or later for its BPF program, and {cause}\n  \
         help: install it (on Debian, `apt install clang`), or set CLANG to its path"
    );
    ExitCode::FAILURE
}
