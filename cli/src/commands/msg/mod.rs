//! `msg serve`, `msg send` and `msg recv`: move files between SAGA message endpoints.
//!
//! This file opens the endpoint, and decides whether the command sends or receives. [`protocol`]
//! describes the messages between the two sides.
//!
//! - [`sending`] reads entries from a [`source`], and tracks the receipts in [`receivers`]. A
//!   server first waits for its peers with [`arrivals`].
//! - [`receiving`] has one [`transfer`] for each sender, which writes to a [`sink`].
//!
//! A sender's exit status must say whether the files arrived, so a receiver confirms a transfer
//! only once all of it is synced to disk.

mod arrivals;
mod protocol;
mod receivers;
mod receiving;
mod sending;
mod sink;
mod source;
mod transfer;

use anyhow::{Result, anyhow};
use clap::{Args, Subcommand};
use saga_message::internal::with_label;
use saga_message::{
    Atomicity, Builder, Correctness, Endpoint, ErrorKind, Ordering, Reliability, Timeout, Topology,
};
use sss_daemon::Signals;
use sss_wire::Config;

use self::arrivals::Arrivals;
use self::protocol::{OTHER_LABEL, RECEIVER_LABEL, local_host_name};
use self::receiving::ReceiveOptions;
use self::sending::{SendOptions, Sender};
use crate::failure::Failure;
use crate::globals::Globals;
use crate::output::note;

#[derive(Debug, Subcommand)]
pub(crate) enum Msg {
    /// Serve a URL, and send FILES to the peers that connect, or with none write out what they send
    Serve {
        #[command(flatten)]
        endpoint: EndpointOptions,
        /// How many peers to accept [default: 1, or any number when receiving from a group]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
        peers: Option<u32>,
        #[command(flatten)]
        sending: SendOptions,
        #[command(flatten)]
        receiving: ReceiveOptions,
    },
    /// Connect to a URL, and send FILES or standard input
    Send {
        #[command(flatten)]
        endpoint: EndpointOptions,
        #[command(flatten)]
        sending: SendOptions,
    },
    /// Connect to a URL, and write out what arrives
    Recv {
        #[command(flatten)]
        endpoint: EndpointOptions,
        #[command(flatten)]
        receiving: ReceiveOptions,
        /// First get what the event manager's cache has
        #[arg(long)]
        replay: bool,
    },
}

#[derive(Debug, Args)]
pub(crate) struct EndpointOptions {
    /// sss://NAME, tcp://HOST:PORT or udp://HOST:PORT
    url: String,
    /// point-to-point, multicast, publish-subscriber or peer-to-peer [default: the server's, or
    /// point-to-point]
    #[arg(long)]
    topology: Option<Topology>,
    /// unreliable, consistent, semi-reliable or reliable
    #[arg(long, default_value = "any")]
    reliability: Reliability,
    /// at-most-once, at-least-once or exactly-once
    #[arg(long, default_value = "any")]
    atomicity: Atomicity,
    /// unordered, ordered or globally-ordered
    #[arg(long, default_value = "any")]
    ordering: Ordering,
    /// unverified, verified, signed or encrypted
    #[arg(long, default_value = "any")]
    correctness: Correctness,
    /// The channel to send on or to receive from, in publish-subscriber
    #[arg(long)]
    channel: Option<String>,
}

/// Which end of a transfer a command is.
enum Side<'a> {
    Sender(&'a SendOptions),
    Receiver(&'a ReceiveOptions),
}

impl Msg {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let endpoint = self.builder(globals)?.build().map_err(with_exit_status)?;
        self.check_usage(&endpoint)?;
        let channel = self.endpoint_options().channel.as_deref();
        let mut signals = Signals::listen()?;
        let mut close_timeout = globals.timeout().into();
        let stopped = async {
            signals.stop().await;
            close_timeout = Timeout::Now;
            Err(anyhow!("stopped by a signal"))
        };
        match self.side() {
            Side::Sender(options) => {
                let sender = Sender::new(options, &endpoint, channel, globals.given_timeout)?;
                let outcome = tokio::select! {
                    outcome = self.send(&sender, &endpoint, globals) => outcome,
                    outcome = stopped => outcome,
                };
                if let Err(cause) = &outcome {
                    sender.abort(cause).await;
                }
                let closed = endpoint.close_within(close_timeout).await;
                outcome.and(closed.map_err(Into::into))
            }
            Side::Receiver(options) => {
                options.check_folder()?;
                let receive = async {
                    self.open(&endpoint, globals).await?;
                    options.run(&endpoint, channel, globals.timeout()).await
                };
                let outcome = tokio::select! {
                    outcome = receive => outcome,
                    outcome = stopped => outcome,
                };
                // A receiver sends only receipts, and a sender that misses one reports that itself.
                drop(endpoint.close_within(close_timeout).await);
                outcome
            }
        }
    }

    fn endpoint_options(&self) -> &EndpointOptions {
        let (Self::Serve { endpoint, .. }
        | Self::Send { endpoint, .. }
        | Self::Recv { endpoint, .. }) = self;
        endpoint
    }

    fn side(&self) -> Side<'_> {
        match self {
            Self::Serve { sending, .. } if sending.has_files() => Side::Sender(sending),
            Self::Send { sending, .. } => Side::Sender(sending),
            Self::Serve { receiving, .. } | Self::Recv { receiving, .. } => {
                Side::Receiver(receiving)
            }
        }
    }

    fn check_usage(&self, endpoint: &Endpoint) -> Result<()> {
        let Self::Serve {
            endpoint: options,
            peers,
            sending,
            receiving,
        } = self
        else {
            return Ok(());
        };
        let has_too_many_peers = is_point_to_point(endpoint) && *peers > Some(1);
        if sending.has_files()
            && (receiving.is_any_given() || options.channel.is_some() || has_too_many_peers)
        {
            let problem = "with FILES, serve takes no --into, --count or --channel, and for several --peers a --topology";
            return Err(Failure::Usage(problem.into()).into());
        }
        Ok(())
    }

    fn builder(&self, globals: &Globals) -> Result<Builder> {
        let options = self.endpoint_options();
        let default_topology = match self {
            Self::Serve { .. } => Topology::PointToPoint,
            _ => Topology::Any,
        };
        let mut builder = Endpoint::builder()
            .url(&options.url)
            .topology(options.topology.unwrap_or(default_topology))
            .reliability(options.reliability)
            .atomicity(options.atomicity)
            .ordering(options.ordering)
            .correctness(options.correctness);
        // Without --config, the configuration is looked for only if the URL needs one.
        if let Some(path) = &globals.config {
            builder = builder.session(&Config::load(path)?.into());
        }
        if matches!(self, Self::Recv { replay: true, .. }) {
            builder = builder.replay();
        }
        let label = match (self.side(), &options.channel) {
            (Side::Receiver(_), None) => format!("{RECEIVER_LABEL}{}", local_host_name()),
            _ => OTHER_LABEL.into(),
        };
        Ok(with_label(builder, label))
    }

    /// Connects to the URL, or for `serve` starts to accept peers there.
    async fn open(&self, endpoint: &Endpoint, globals: &Globals) -> Result<()> {
        let Self::Serve { peers, sending, .. } = self else {
            return endpoint
                .connect("", globals.timeout())
                .await
                .map_err(with_exit_status);
        };
        let default = (sending.has_files() || is_point_to_point(endpoint)).then_some(1);
        let peers = peers.map(|peers| peers as usize).or(default);
        // The first call accepts nobody. It only takes the URL, and may have to wait until the
        // lease of a dead server has expired.
        endpoint
            .serve(Some(0), globals.timeout())
            .await
            .map_err(with_exit_status)?;
        endpoint
            .serve(peers, Timeout::Now)
            .await
            .map_err(with_exit_status)?;
        note(format_args!("serving {}", endpoint.url()));
        Ok(())
    }

    async fn send(
        &self,
        sender: &Sender<'_>,
        endpoint: &Endpoint,
        globals: &Globals,
    ) -> Result<()> {
        let Self::Serve { peers, .. } = self else {
            self.open(endpoint, globals).await?;
            return sender.run(globals.timeout()).await;
        };
        let arrivals = Arrivals::watch(endpoint)?;
        self.open(endpoint, globals).await?;
        let count = peers.unwrap_or(1) as usize;
        sender.serve(arrivals, count, globals.timeout()).await
    }
}

fn is_point_to_point(endpoint: &Endpoint) -> bool {
    endpoint.properties().topology == Topology::PointToPoint
}

/// Converts an error from opening the endpoint into one with the right exit status.
fn with_exit_status(error: saga_message::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::IncorrectUrl | ErrorKind::NotImplemented | ErrorKind::BadParameter => {
            Failure::Usage(error.message().into()).into()
        }
        ErrorKind::Timeout => Failure::Unreachable(error.message().into()).into(),
        _ => error.into(),
    }
}
