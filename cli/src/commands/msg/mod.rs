//! `msg serve`, `msg send` and `msg recv`.
//!
//! A file is a message with its name as the `ID`. A large one, or a stream, is a run of such messages, each with its
//! [`OFFSET`], and all but the last with [`MORE`].

mod receiving;
mod sending;
mod sink;

use anyhow::{Result, anyhow};
use clap::{Args, Subcommand};
use saga_message::{
    Atomicity, Builder, Correctness, Endpoint, ErrorKind, Metric, Ordering, Reliability, Timeout,
    Topology,
};
use sss_daemon::Signals;
use sss_wire::Config;

use self::receiving::Receiving;
use self::sending::Sending;
use crate::failure::Failure;
use crate::globals::Globals;
use crate::output::note;

const OFFSET: &str = "Offset";
const MORE: &str = "More";
/// The size of the whole file, where that is known.
const TOTAL: &str = "Total";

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

impl Msg {
    pub(super) async fn run(self, globals: &Globals) -> Result<()> {
        let endpoint = self.builder(globals)?.build().map_err(classify)?;
        let mut signals = Signals::listen()?;
        let (outcome, patience) = tokio::select! {
            outcome = self.work(&endpoint, globals) => (outcome, globals.timeout.into()),
            () = signals.stop() => (Err(anyhow!("stopped by a signal")), Timeout::Now),
        };
        let closed = endpoint.close_within(patience).await;
        outcome.and(closed.map_err(Into::into))
    }

    fn builder(&self, globals: &Globals) -> Result<Builder> {
        let (Self::Serve { endpoint, .. }
        | Self::Send { endpoint, .. }
        | Self::Recv { endpoint, .. }) = self;
        let topology = if matches!(self, Self::Serve { .. }) {
            Topology::PointToPoint
        } else {
            Topology::Any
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
        Ok(if matches!(self, Self::Recv { replay: true, .. }) {
            builder.replay()
        } else {
            builder
        })
    }

    async fn work(self, own: &Endpoint, globals: &Globals) -> Result<()> {
        let connect = async || own.connect("", globals.timeout).await.map_err(classify);
        match self {
            Self::Send { endpoint, sending } => {
                sending.check()?;
                connect().await?;
                sending.run(own, endpoint.channel.as_deref()).await
            }
            Self::Recv {
                endpoint,
                receiving,
                ..
            } => {
                receiving.check()?;
                connect().await?;
                receiving
                    .run(own, endpoint.channel.as_deref(), globals.timeout)
                    .await
            }
            Self::Serve {
                endpoint,
                peers,
                sending,
                receiving,
            } => {
                let (sends, is_pair) = (
                    sending.has_files(),
                    own.properties().topology == Topology::PointToPoint,
                );
                if sends
                    && (receiving.is_asked_for()
                        || endpoint.channel.is_some()
                        || is_pair && peers > Some(1))
                {
                    let problem = "with FILES, serve takes no --into, --count or --channel, and for several --peers a --topology";
                    return Err(Failure::Usage(problem.into()).into());
                }
                sending.check().and(receiving.check())?;
                let peers = peers
                    .map(|peers| peers as usize)
                    .or((sends || is_pair).then_some(1));
                let mut events = own.metric_events();
                own.serve(peers, Timeout::Now).await.map_err(classify)?;
                note(format_args!("serving {}", own.url()));
                if !sends {
                    return receiving
                        .run(own, endpoint.channel.as_deref(), globals.timeout)
                        .await;
                }
                let mut awaited = peers.unwrap_or(1);
                while awaited > 0
                    && let Some(event) = events.next().await
                {
                    awaited -= usize::from(event?.metric == Metric::Connect);
                }
                sending.run(own, None).await
            }
        }
    }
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
