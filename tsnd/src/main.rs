//! The `tsnd` program.

fn main() -> std::process::ExitCode {
    tsnd::daemon::main()
}
