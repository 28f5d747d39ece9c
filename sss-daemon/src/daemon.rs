//! What each of the two daemons provides.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use sss_wire::{Info, Location, Refusal, Reply, Request};

use crate::{Context, Reading, Verb};

/// One of the two daemons.
pub trait Daemon: Send + Sync + Sized + 'static {
    /// Its component name.
    const NAME: &'static str;
    /// The name of its program.
    const PROGRAM: &'static str;
    /// One line for `--help`.
    const ABOUT: &'static str;
    /// The extensions that it lists in `<info>`.
    const EXTENSIONS: &'static [&'static str];

    /// Loads its whole state. A replica is opened anew whenever its state is of no more use.
    fn open(context: &Context) -> impl Future<Output = Result<Self>> + Send;

    /// Starts the work that only one replica may do. A daemon with no replicas does so at once.
    fn lead(&self) -> impl Future<Output = ()> + Send;

    /// Answers one request, and sets `verb` once it has read it.
    fn answer(
        &self,
        request: Request,
        verb: &mut Verb,
    ) -> impl Future<Output = Result<Reply, Refusal>> + Send;

    /// The configuration has been read again.
    fn reconfigure(&self) -> impl Future<Output = ()> + Send;

    /// Its own figures for `/metrics`.
    fn readings(&self) -> Vec<Reading>;

    /// Every location, if it is the daemon that holds them.
    fn locations(&self) -> Option<Vec<Listed>> {
        None
    }

    /// Why it cannot take changes just now, if it cannot.
    fn fault(&self) -> Option<String>;

    /// Stores what is left to store. No request is under way any more.
    fn close(&self) -> impl Future<Output = ()> + Send;

    /// The answer to `<get-info/>`.
    fn info(context: &Context) -> impl Future<Output = Result<Reply, Refusal>> + Send {
        Box::pin(async {
            context.catch_up().await?;
            let (mut info, (role, leader)) = (
                Info::new(
                    Self::NAME,
                    env!("CARGO_PKG_VERSION"),
                    Self::EXTENSIONS.iter().copied(),
                ),
                context.describe_role(),
            );
            (info.role, info.leader) = (role.map(Into::into), leader);
            Ok(info.to_xml().into())
        })
    }
}

/// A location, and the time that its lease has left if that is known.
pub type Listed = (Arc<Location>, Option<Duration>);
