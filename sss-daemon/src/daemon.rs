//! What a daemon provides.

use std::ffi::OsString;
use std::path::Path;

use anyhow::Result;
use clap::{ArgMatches, Args, CommandFactory, FromArgMatches};
use sss_wire::{Refusal, Reply, Request};

use crate::journal::image::Image;
use crate::{Context, Options, Reading, Verb};

/// What a daemon keeps beside its journal, piece by piece as a backup receives it.
pub type Attachments<'a> = &'a mut dyn Iterator<Item = Result<Vec<u8>>>;

/// The part of a daemon that is its own.
///
/// A request passes through [`Daemon::decode`], [`Daemon::authorize`] and [`Daemon::execute`]. A
/// replica may forward it to the leader before the last step, where it starts again.
pub trait Daemon: Send + Sync + Sized + 'static {
    /// Its component name.
    const NAME: &'static str;
    /// The name of its program.
    const PROGRAM: &'static str;
    /// One line for `--help`.
    const ABOUT: &'static str;
    /// The extensions that it lists in `<info>`.
    const EXTENSIONS: &'static [&'static str];
    /// Whether it registers where it listens, if the configuration does not list it.
    const REGISTERS_ITSELF: bool;
    /// The share of its open files that is for [`Context::max_outgoing_connections`].
    const OUTGOING_PERCENT: usize;

    /// Its own command-line options.
    type Options: Args + Send + Sync + 'static;
    /// A request, once it is decoded.
    type Command: Send + 'static;

    /// Refuses options that do not go together.
    fn check_options(_common: &Options, _own: &Self::Options) -> Result<()> {
        Ok(())
    }

    /// Loads its whole state. A replica is opened anew whenever its state is of no more use.
    fn open(
        context: &Context,
        options: &Self::Options,
    ) -> impl Future<Output = Result<Self>> + Send;

    /// Starts the work that only one replica may do. A daemon with no replicas does so at once.
    fn lead(&self) -> impl Future<Output = ()> + Send;

    /// Reads a request, or returns `None` for `<get-info/>`. A large one is read on another thread,
    /// so this is the place for all work that needs no state.
    fn decode(request: &Request) -> Result<Option<Decoded<Self::Command>>, Refusal>;

    /// Refuses a command that its sender may not give.
    fn authorize(
        context: &Context,
        command: &Self::Command,
        request: &Request,
    ) -> Result<(), Refusal>;

    /// Carries out a command.
    fn execute(
        &self,
        command: Self::Command,
        request: &Request,
    ) -> impl Future<Output = Result<Reply, Refusal>> + Send;

    /// Takes hold of its whole state, for a backup.
    fn image(&self) -> impl Future<Output = Result<Image, Refusal>> + Send;

    /// Adds the attachments to a backup whose journal is in `folder`, reads it all back, and says
    /// in a few words what it holds.
    fn complete_backup(folder: &Path, attachments: Attachments<'_>) -> Result<String>;

    /// The configuration has been read again.
    fn reconfigure(&self) -> impl Future<Output = ()> + Send;

    /// Its own figures for `/metrics`.
    fn readings(&self) -> Vec<Reading>;

    /// Why it cannot take changes just now, if it cannot.
    fn fault(&self) -> Option<String>;

    /// Stores what is left to store. No request is under way any more.
    fn close(&self) -> impl Future<Output = ()> + Send;
}

/// A command, and what the layers around a daemon need to know of it.
#[derive(Debug)]
pub struct Decoded<C> {
    /// The command.
    pub command: C,
    /// How it is counted in the metrics.
    pub verb: Verb,
    /// About how many bytes it holds until it is answered.
    pub weight: usize,
    /// Which replica answers it.
    pub answered_by: AnsweredBy,
}

/// Which replica answers a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AnsweredBy {
    /// Any, once it has every change that was acknowledged before.
    AnyReplica,
    /// The leader. A follower forwards it.
    Leader,
}

/// All the options of one daemon.
pub struct CommandLine<D: Daemon> {
    /// Those that every daemon has.
    pub common: Options,
    /// Its own.
    pub own: D::Options,
}

impl<D: Daemon> CommandLine<D> {
    /// Reads `arguments`, which start with the program's name, and no environment variables.
    pub fn from_arguments(
        arguments: impl IntoIterator<Item = impl Into<OsString> + Clone>,
    ) -> Result<Self, clap::Error> {
        let without_variables = command::<D>().mut_args(|argument| argument.env(None));
        Self::from_matches(&without_variables.try_get_matches_from(arguments)?)
    }

    pub(crate) fn from_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(Self {
            common: Options::from_arg_matches(matches)?,
            own: D::Options::from_arg_matches(matches)?,
        })
    }
}

/// A daemon's command line.
pub fn command<D: Daemon>() -> clap::Command {
    D::Options::augment_args(Options::command())
        .name(D::PROGRAM)
        .about(D::ABOUT)
        .long_about(None)
}
