//! `completions`, and the hidden command `manuals`, which writes man pages and completions for the
//! packages.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Args, Command, CommandFactory};
use clap_complete::Shell;
use sss_event_manager::EventManager;
use sss_service_directory::ServiceDirectory;

use crate::output::print;

#[derive(Debug, Args)]
pub(crate) struct Completions {
    /// The shell that will load the script
    shell: Shell,
}

impl Completions {
    pub(super) fn run(self, sss_ctl: Command) -> Result<()> {
        print(completion_script(self.shell, sss_ctl))
    }
}

#[derive(Debug, Args)]
pub(crate) struct Manuals {
    /// The folder to fill, such as /usr/local/share
    share: PathBuf,
}

impl Manuals {
    pub(super) fn run(self, sss_ctl: Command) -> Result<()> {
        let programs = [
            sss_ctl,
            sss_daemon::command::<ServiceDirectory>(),
            sss_daemon::command::<EventManager>(),
            sss_gateway::Options::command(),
        ];
        for program in programs {
            write_manuals(program, &self.share)
                .with_context(|| format!("cannot write to {}", self.share.display()))?;
        }
        Ok(())
    }
}

fn write_manuals(program: Command, share: &Path) -> std::io::Result<()> {
    let name = program.get_name();
    let create_folder = |path: &str| {
        let folder = share.join(path);
        fs::create_dir_all(&folder)?;
        std::io::Result::Ok(folder)
    };
    for (shell, path, file) in [
        (Shell::Bash, "bash-completion/completions", name.to_owned()),
        (
            Shell::Fish,
            "fish/vendor_completions.d",
            format!("{name}.fish"),
        ),
        (Shell::Zsh, "zsh/site-functions", format!("_{name}")),
    ] {
        fs::write(
            create_folder(path)?.join(file),
            completion_script(shell, program.clone()),
        )?;
    }
    clap_mangen::generate_to(program, create_folder("man/man1")?)
}

fn completion_script(shell: Shell, mut program: Command) -> Vec<u8> {
    let name = program.get_name().to_owned();
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut program, name, &mut script);
    script
}
