//! `msg serve`, `msg send` and `msg recv`.

mod arrivals;
mod protocol;
mod receivers;
mod receiving;
mod sending;
mod sink;
mod source;

use anyhow::{Result, anyhow};
use clap::{Args, Subcommand};
use saga_message::internal::with_label;
use saga_message::{
    Atomicity, Builder, Correctness, Endpoint, ErrorKind, Ordering, Reliability, Timeout, Topology,
};
use sss_daemon::Signals;
use sss_wire::Config;

use self::arrivals::Arrivals;
use self::protocol::{OTHER_LABEL, RECEIVER_LABEL, own_host};
use self::receiving::Receiving;
use self::sending::{Sender, Sending};
use crate::failure::Failure;
use crate::globals::Globals;
use crate::output::note;

#[derive(Debug, Subcommand)]
pub(crate) enum Msg {
    /// Serve a URL, and send FILES to the peers that connect, or with none write out what they send
    Serve {
        #[command(flatten)]
        endpoint: Description,
        /// How many peers to accept [default: 1, or any number when receiving from a group]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
        peers: Option<u32>,
        #[command(flatten)]
        sending: Sending,
        #[command(flatten)]
        receiving: Receiving,
    },
    /// Connect to a URL, and send FILES or standard input
    Send {
        #[command(flatten)]
        endpoint: Description,
        #[command(flatten)]
        sending: Sending,
    },
    /// Connect to a URL, and write out what arrives
    Recv {
        #[command(flatten)]
        endpoint: Description,
        #[command(flatten)]
        receiving: Receiving,
        /// First get what the event manager's cache has
        #[arg(long)]
        replay: bool,
    },
}

#[derive(Debug, Args)]
pub(crate) struct Description {
    /// sss://NAME, tcp://HOST:PORT or udp://HOST:PORT
    url: String,
    /// point-to-point, multicast, publish-subscriber or peer-to-peer [default: the server's, or point-to-point]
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
    Sending(&'a Sending),
    Receiving(&'a Receiving),
}

impl Msg {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let endpoint = self.builder(globals)?.build().map_err(classify)?;
        self.check_usage(&endpoint)?;
        let channel = self.description().channel.as_deref();
        let mut signals = Signals::listen()?;
        let mut closing_time = globals.timeout().into();
        let stopped = async {
            signals.stop().await;
            closing_time = Timeout::Now;
            Err(anyhow!("stopped by a signal"))
        };
        match self.side() {
            Side::Sending(options) => {
                let sender = Sender::new(options, &endpoint, channel, globals.given_timeout)?;
                let outcome = tokio::select! {
                    outcome = self.send(&sender, &endpoint, globals) => outcome,
                    outcome = stopped => outcome,
                };
                if let Err(cause) = &outcome {
                    sender.abort(cause).await;
                }
                let closed = endpoint.close_within(closing_time).await;
                outcome.and(closed.map_err(Into::into))
            }
            Side::Receiving(options) => {
                options.check()?;
                let receive = async {
                    self.open(&endpoint, globals).await?;
                    options.run(&endpoint, channel, globals.timeout()).await
                };
                let outcome = tokio::select! {
                    outcome = receive => outcome,
                    outcome = stopped => outcome,
                };
                // It has sent only receipts, and a sender that misses one fails by itself.
                drop(endpoint.close_within(closing_time).await);
                outcome
            }
        }
    }

    fn description(&self) -> &Description {
        let (Self::Serve { endpoint, .. }
        | Self::Send { endpoint, .. }
        | Self::Recv { endpoint, .. }) = self;
        endpoint
    }

    fn side(&self) -> Side<'_> {
        match self {
            Self::Serve { sending, .. } if sending.has_files() => Side::Sending(sending),
            Self::Send { sending, .. } => Side::Sending(sending),
            Self::Serve { receiving, .. } | Self::Recv { receiving, .. } => {
                Side::Receiving(receiving)
            }
        }
    }

    fn check_usage(&self, own: &Endpoint) -> Result<()> {
        if let Self::Serve {
            endpoint,
            peers,
            sending,
            receiving,
        } = self
            && sending.has_files()
            && (receiving.is_asked_for()
                || endpoint.channel.is_some()
                || is_pair(own) && *peers > Some(1))
        {
            let problem = "with FILES, serve takes no --into, --count or --channel, and for several --peers a --topology";
            return Err(Failure::Usage(problem.into()).into());
        }
        Ok(())
    }

    fn builder(&self, globals: &Globals) -> Result<Builder> {
        let endpoint = self.description();
        let topology = match self {
            Self::Serve { .. } => Topology::PointToPoint,
            _ => Topology::Any,
        };
        let mut builder = Endpoint::builder()
            .url(&endpoint.url)
            .topology(endpoint.topology.unwrap_or(topology))
            .reliability(endpoint.reliability)
            .atomicity(endpoint.atomicity)
            .ordering(endpoint.ordering)
            .correctness(endpoint.correctness);
        // Otherwise the usual places are searched only if the back end needs them.
        if let Some(path) = &globals.config {
            builder = builder.session(&Config::load(path)?.into());
        }
        if matches!(self, Self::Recv { replay: true, .. }) {
            builder = builder.replay();
        }
        let label = match (self.side(), &endpoint.channel) {
            (Side::Receiving(_), None) => format!("{RECEIVER_LABEL}{}", own_host()),
            _ => OTHER_LABEL.into(),
        };
        Ok(with_label(builder, label))
    }

    async fn open(&self, own: &Endpoint, globals: &Globals) -> Result<()> {
        let Self::Serve { peers, sending, .. } = self else {
            return own.connect("", globals.timeout()).await.map_err(classify);
        };
        let default = (sending.has_files() || is_pair(own)).then_some(1);
        let peers = peers.map(|peers| peers as usize).or(default);
        // With a timeout, it outwaits the lease of a server that has died.
        own.serve(Some(0), globals.timeout())
            .await
            .map_err(classify)?;
        own.serve(peers, Timeout::Now).await.map_err(classify)?;
        note(format_args!("serving {}", own.url()));
        Ok(())
    }

    async fn send(&self, sender: &Sender<'_>, own: &Endpoint, globals: &Globals) -> Result<()> {
        let Self::Serve { peers, .. } = self else {
            self.open(own, globals).await?;
            return sender.run(globals.timeout()).await;
        };
        let arrivals = Arrivals::watch(own)?;
        self.open(own, globals).await?;
        let count = peers.unwrap_or(1) as usize;
        sender.serve(arrivals, count, globals.timeout()).await
    }
}

fn is_pair(endpoint: &Endpoint) -> bool {
    endpoint.properties().topology == Topology::PointToPoint
}

/// Gives a failure to open its exit status.
fn classify(error: saga_message::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::IncorrectUrl | ErrorKind::NotImplemented | ErrorKind::BadParameter => {
            Failure::Usage(error.message().into()).into()
        }
        ErrorKind::Timeout => Failure::Unreachable(error.message().into()).into(),
        _ => error.into(),
    }
}
