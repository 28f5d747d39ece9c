//! `sss-ctl` shows and changes what the SSS daemons hold, and sets them up.
//!
//! Start reading at [`commands`], which lists every command and has a module for each family of
//! them. A typical command, such as `get-maintenance`, opens a [`session`], makes one call, and
//! hands the rows to [`output`]. The other modules are what the commands share:
//!
//! - [`globals`]: the options that every command takes.
//! - [`filters`], [`when`] and [`input`]: reading filters, times and text from the user.
//! - [`session`]: a client whose calls end within `--timeout`.
//! - [`output`]: tables, JSON, XML and progress bars.
//! - [`failure`]: the message and the exit status for an error.
//! - [`process`]: supervising the programs of `run` and `--exec`.
//! - [`setup`]: the files that a new cluster needs.
//!
//! Everything runs on one thread, so a long-running command hands blocking work to
//! `spawn_blocking`. clap turns the doc comments of arguments into `--help` and the man pages. The
//! tests that run this program are in `tests/tests/ctl/`.

mod commands;
mod failure;
mod filters;
mod globals;
mod input;
mod output;
mod process;
mod session;
mod setup;
mod when;

use std::process::ExitCode;

use clap::Parser;
use tracing::level_filters::LevelFilter;

use crate::commands::Arguments;

fn main() -> ExitCode {
    let Arguments { command, globals } = match Arguments::try_parse() {
        Ok(arguments) => arguments,
        Err(error) => return failure::report_usage(&error),
    };
    sss_daemon::log::init(LevelFilter::WARN);
    let status = match sss_daemon::run(command.run(&globals)).flatten() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => failure::report(&error),
    };
    sss_daemon::log::flush();
    status
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn the_arguments_are_declared_consistently() {
        super::Arguments::command().debug_assert();
    }
}
