use std::io;
use std::path::{Path, PathBuf};

use clap::{Command, CommandFactory};
use clap_complete::Shell;

use crate::exit::{Exit, Failure, Result};

#[derive(Debug, clap::Args)]
pub(crate) struct Arguments {
    /// What is to become /usr/share
    #[arg(value_name = "DIR")]
    share: PathBuf,
}

pub(crate) fn run(Arguments { share }: &Arguments, tsnctl: Command) -> Result {
    let programs = [(tsnctl, 1), (tsnd::daemon::Options::command(), 8)];
    programs.into_iter().try_for_each(|(program, section)| write(program, section, share)).map_err(
        |error| {
            Failure::at_run_time(
                format!("cannot write into {}: {error}", share.display()),
                "choose another folder",
            )
        },
    )?;
    Ok(Exit::Done)
}

fn write(program: Command, section: u8, share: &Path) -> io::Result<()> {
    let folder = |name: &str| std::fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    let (name, mut program) = (program.get_name().to_owned(), program.disable_help_subcommand(true));
    program.build();
    write_pages(&program, section, &folder(&format!("man/man{section}"))?)?;
    for (shell, place) in [
        (Shell::Bash, "bash-completion/completions"),
        (Shell::Zsh, "zsh/vendor-completions"),
        (Shell::Fish, "fish/vendor_completions.d"),
    ] {
        clap_complete::generate_to(shell, &mut program, &name, folder(place)?)?;
    }
    Ok(())
}

/// One for the command, and one for each below it.
fn write_pages(command: &Command, section: u8, folder: &Path) -> io::Result<()> {
    let source = concat!("tsnd ", env!("CARGO_PKG_VERSION"));
    clap_mangen::Man::new(command.clone()).section(section.to_string()).source(source).generate_to(folder)?;
    let mut shown = command.get_subcommands().filter(|inner| !inner.is_hide_set());
    shown.try_for_each(|inner| write_pages(inner, section, folder))
}
