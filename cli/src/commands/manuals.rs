//! `completions`, and the `manuals` that packages are built with.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Args, Command, CommandFactory};
use clap_complete::Shell;
use sss_event_manager::EventManager;
use sss_service_directory::ServiceDirectory;

use crate::Arguments;
use crate::output::print;

#[derive(Debug, Args)]
pub(crate) struct Completions {
    /// The shell that will load the script
    shell: Shell,
}

impl Completions {
    pub(super) fn run(self) -> Result<()> {
        print(script(self.shell, Arguments::command()))
    }
}

#[derive(Debug, Args)]
pub(crate) struct Manuals {
    /// The folder to fill, such as /usr/local/share
    share: PathBuf,
}

impl Manuals {
    pub(super) fn run(self) -> Result<()> {
        let programs = [
            Arguments::command(),
            sss_daemon::command::<ServiceDirectory>(),
            sss_daemon::command::<EventManager>(),
            sss_gateway::Options::command(),
        ];
        let written = programs
            .into_iter()
            .try_for_each(|program| write(program, &self.share));
        written.with_context(|| format!("cannot write to {}", self.share.display()))
    }
}

fn write(program: Command, share: &Path) -> std::io::Result<()> {
    let name = program.get_name();
    let folder = |path: &str| fs::create_dir_all(share.join(path)).map(|()| share.join(path));
    for (shell, path, file) in [
        (Shell::Bash, "bash-completion/completions", name.to_owned()),
        (
            Shell::Fish,
            "fish/vendor_completions.d",
            format!("{name}.fish"),
        ),
        (Shell::Zsh, "zsh/site-functions", format!("_{name}")),
    ] {
        fs::write(folder(path)?.join(file), script(shell, program.clone()))?;
    }
    clap_mangen::generate_to(program, folder("man/man1")?)
}

fn script(shell: Shell, mut program: Command) -> Vec<u8> {
    let (name, mut script) = (program.get_name().to_owned(), Vec::new());
    clap_complete::generate(shell, &mut program, name, &mut script);
    script
}
