//! The commands of `sss-ctl`.
//!
//! Each command is a struct of its arguments with a `run` method. To add one, write such a struct,
//! and give it a variant of [`Command`] and an arm in [`Command::run`]. The variant's doc comment
//! is the command's line in `--help`.

mod backup;
mod events;
mod init;
mod issue;
mod locations;
mod maintenance;
mod manuals;
mod msg;
mod publish;
mod run;
mod send;
mod status;
mod subscriptions;
mod token;
mod up;
mod wait;
mod watch;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::globals::Globals;

const AFTER_HELP: &str = "\
To try it out, run `sss-ctl up`. Singular and plural command names both work.

Exit status: 0 done (an empty result too), 1 refused or failed, 2 wrong usage, 3 daemon unreachable.";

/// Shows and changes what the SSS service directory and event manager hold
#[derive(Debug, Parser)]
#[command(name = "sss-ctl", version, after_help = AFTER_HELP, max_term_width = 120)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) globals: Globals,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// Run both daemons and the gateway in this process, on loopback, with no set-up
    Up(up::Up),
    /// Write a new cluster's configuration and secret
    Init(init::Init),
    /// Issue certificates from the cluster's authority
    Issue(issue::Issue),
    /// Make a token for the gateway, and print it
    Token(token::Token),
    /// Show the configuration in use and whether each daemon answers, and diagnose mistakes
    Status(status::Status),
    /// Copy the state of both daemons while they run
    Backup(backup::Backup),

    /// List where components listen
    #[command(alias = "get-location")]
    GetLocations(locations::Get),
    /// Register where a component listens
    #[command(alias = "add-locations")]
    AddLocation(locations::Add),
    /// Remove registered locations, and list them
    #[command(alias = "del-locations")]
    DelLocation(locations::Delete),
    /// Run a program, and keep it registered while it lives and is healthy
    Run(run::Run),
    /// Wait, for up to --timeout, until a component has a location
    Wait(wait::Wait),

    /// Keep the locations on some hosts down, so that nobody calls them
    AddMaintenance(maintenance::Add),
    /// List what is in maintenance, and why
    GetMaintenance(maintenance::Get),
    /// Bring hosts back from maintenance
    DelMaintenance(maintenance::Delete),

    /// Publish events
    #[command(alias = "add-events")]
    AddEvent(publish::Publish),
    /// List events, oldest first
    #[command(alias = "get-event")]
    GetEvents(events::Get),
    /// Print events as they are published, or run a program for each
    Watch(watch::Watch),

    /// List subscriptions, and how their deliveries are going
    #[command(alias = "get-subscription")]
    GetSubscriptions(subscriptions::Get),
    /// Have events delivered to a component
    #[command(alias = "add-subscriptions")]
    AddSubscription(subscriptions::Add),
    /// Remove subscriptions, and list them
    #[command(alias = "del-subscriptions")]
    DelSubscription(subscriptions::Delete),

    /// Send XML to any component, and print its reply as it is
    Send(send::Send),
    /// Move files and standard input between SAGA message endpoints
    #[command(subcommand)]
    Msg(msg::Msg),

    /// Print a script that completes these commands in a shell
    Completions(manuals::Completions),
    /// Write the man pages and completions of all four programs
    #[command(hide = true)]
    Manuals(manuals::Manuals),
    /// End the programs of a `run` or a `watch` that dies
    #[command(hide = true)]
    Guard(crate::process::Guard),
}

impl Command {
    pub(crate) async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Up(command) => command.run(globals).await,
            Self::Init(command) => command.run(globals),
            Self::Issue(command) => command.run(globals),
            Self::Token(command) => command.run(globals),
            Self::Status(command) => command.run(globals).await,
            Self::Backup(command) => command.run(globals).await,
            Self::GetLocations(command) => command.run(globals).await,
            Self::AddLocation(command) => command.run(globals).await,
            Self::DelLocation(command) => command.run(globals).await,
            Self::Run(command) => command.run(globals).await,
            Self::Wait(command) => command.run(globals).await,
            Self::AddMaintenance(command) => command.run(globals).await,
            Self::GetMaintenance(command) => command.run(globals).await,
            Self::DelMaintenance(command) => command.run(globals).await,
            Self::AddEvent(command) => command.run(globals).await,
            Self::GetEvents(command) => command.run(globals).await,
            Self::Watch(command) => command.run(globals).await,
            Self::GetSubscriptions(command) => command.run(globals).await,
            Self::AddSubscription(command) => command.run(globals).await,
            Self::DelSubscription(command) => command.run(globals).await,
            Self::Send(command) => command.run(globals).await,
            Self::Msg(command) => command.run(globals).await,
            Self::Completions(command) => command.run(Arguments::command()),
            Self::Manuals(command) => command.run(Arguments::command()),
            Self::Guard(command) => command.run(),
        }
    }
}
