//! `sss-ctl` shows and changes what the SSS daemons hold, and sets them up.

mod commands;
mod failure;
mod filters;
mod globals;
mod output;
mod process;
mod session;
mod setup;
mod text;
mod when;

use std::process::ExitCode;

use clap::Parser;
use tracing::level_filters::LevelFilter;

use crate::commands::Command;
use crate::globals::Globals;

const AFTER_HELP: &str = "\
To try it out, run `sss-ctl up`. Singular and plural command names both work.

Exit status: 0 done (an empty result too), 1 refused or failed, 2 wrong usage, 3 daemon unreachable.";

/// Shows and changes what the SSS service directory and event manager hold
#[derive(Debug, Parser)]
#[command(name = "sss-ctl", version, after_help = AFTER_HELP, max_term_width = 120)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    globals: Globals,
}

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
