//! The API of the two drafts of 2007, on the same engine. Its endpoints can connect to RC5's, where
//! the properties agree.
//!
//! ```
//! use saga_message::Timeout;
//! use saga_message::v2007::{Endpoint, Options, State};
//!
//! # #[tokio::main] async fn main() -> Result<(), saga_message::Error> {
//! let endpoint = Endpoint::new(Options::default())?;
//! assert_eq!(endpoint.state(), State::New);
//! endpoint.serve(Some(0)).await?;
//! endpoint.send(Timeout::Forever, "nobody is connected, so this is discarded").await?;
//! endpoint.close().await
//! # }
//! ```

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use serde::{Deserialize, Serialize};

use crate::builder::DEFAULT_LINK_TIMEOUT;
use crate::message::no_attribute;
use crate::node::Edition;
use crate::properties::named;
use crate::{
    Atomicity, Builder, Cookie, Error, ErrorKind, Message, MetricEvent, Result, Select, Session,
    Timeout,
};

named! {
    /// The life of an endpoint.
    State {
        /// It has not served or connected yet.
        New,
        /// It can send and receive, with or without peers.
        Open,
        /// It was closed, for good.
        Closed,
    }
}

named! {
    /// Who gets whose messages.
    Topology {
        /// Each endpoint reaches those that it is connected to, however many, and passes nothing
        /// on.
        PointToPoint,
        /// Everyone reaches everyone else. RC5 calls it PeerToPeer.
        MessageBus,
    }
}

named! {
    /// Whether, and how often, messages arrive.
    Reliability {
        /// At all receivers, once.
        Reliable,
        /// At most once. As the drafts allow, it is served by delivering reliably.
        Atomic,
        /// At all receivers, at least once.
        SemiReliable,
        /// At most once.
        Unreliable,
    }
}

named! {
    /// What can happen to an endpoint.
    Metric {
        /// Its state changed.
        State,
        /// A peer wants to connect. A callback refuses it by failing.
        RemoteConnect,
        /// A peer has gone, in whatever way.
        RemoteDisconnect,
        /// A peer has gone without saying goodbye.
        RemoteDropped,
        /// A message has arrived.
        Message,
    }
}

/// The arguments of the drafts' constructor.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Where credentials come from.
    pub session: Session,
    /// Where the endpoint serves.
    pub url: String,
    /// Whether messages arrive.
    pub reliability: Reliability,
    /// Who gets whose messages.
    pub topology: Topology,
    /// Whether each sender's messages keep their order.
    pub ordered: bool,
    /// Whether messages have a checksum.
    pub verified: bool,
    /// As [`Builder::link_timeout`].
    pub link_timeout: std::time::Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            session: Session::default(),
            url: String::new(),
            reliability: Reliability::Reliable,
            topology: Topology::PointToPoint,
            ordered: true,
            verified: true,
            link_timeout: DEFAULT_LINK_TIMEOUT,
        }
    }
}

/// An endpoint as the drafts have it. Clones are the same endpoint.
#[derive(Clone, Debug)]
pub struct Endpoint {
    inner: crate::Endpoint,
    options: Arc<Options>,
    has_served: Arc<AtomicBool>,
    is_closed: Arc<AtomicBool>,
}

impl Endpoint {
    /// A new endpoint.
    pub fn new(options: Options) -> Result<Self> {
        use crate::{Correctness, Ordering, Reliability as Rc5};
        let (reliability, atomicity) = match options.reliability {
            Reliability::Reliable => (Rc5::Reliable, Atomicity::ExactlyOnce),
            Reliability::Atomic if options.topology == Topology::MessageBus => {
                (Rc5::Reliable, Atomicity::AtMostOnce)
            }
            Reliability::Atomic => (Rc5::Consistent, Atomicity::AtMostOnce),
            Reliability::SemiReliable => (Rc5::Reliable, Atomicity::AtLeastOnce),
            Reliability::Unreliable => (Rc5::UnReliable, Atomicity::AtMostOnce),
        };
        let topology = match options.topology {
            Topology::PointToPoint => crate::Topology::PointToPoint,
            Topology::MessageBus => crate::Topology::PeerToPeer,
        };
        let ordering = if options.ordered {
            Ordering::Ordered
        } else {
            Ordering::Unordered
        };
        let correctness = if options.verified {
            Correctness::Verified
        } else {
            Correctness::Unverified
        };
        let mut builder = Builder::default()
            .session(&options.session)
            .url(&options.url)
            .link_timeout(options.link_timeout)
            .topology(topology)
            .reliability(reliability)
            .atomicity(atomicity)
            .ordering(ordering)
            .correctness(correctness);
        builder.edition = Edition::Of2007;
        Ok(Self {
            inner: builder.build()?,
            options: Arc::new(options),
            has_served: Arc::default(),
            is_closed: Arc::default(),
        })
    }

    /// Whether the endpoint is new, open or closed.
    pub fn state(&self) -> State {
        match self.inner.state() {
            _ if self.is_closed.load(SeqCst) => State::Closed,
            crate::State::Open => State::Open,
            _ => State::New,
        }
    }

    /// `Reliability`, `Topology`, `Ordering` or `Correctness`, in the drafts' words.
    pub fn attribute(&self, name: &str) -> Result<String> {
        match name {
            "Reliability" => Ok(self.options.reliability.to_string()),
            "Topology" => Ok(self.options.topology.to_string()),
            "Ordering" | "Correctness" => self.inner.attribute(name),
            _ => Err(no_attribute(name)),
        }
    }

    /// The URL to connect to, once the endpoint has begun to serve.
    pub fn url(&self) -> Result<String> {
        let is_known = self.inner.shared().node().is_listening
            || self.has_served.load(SeqCst) && self.state() == State::Closed;
        if is_known {
            Ok(self.inner.url())
        } else {
            Err(Error::incorrect_state("the endpoint does not serve"))
        }
    }

    /// The URLs of the peers.
    pub fn receivers(&self) -> Result<Vec<String>> {
        self.inner.receivers()
    }

    /// Accepts `count` peers, or any number, and returns once they have all come. It may be called
    /// once.
    pub async fn serve(&self, count: Option<usize>) -> Result<()> {
        self.check_not_closed()?;
        if self.has_served.swap(true, SeqCst) {
            return Err(Error::incorrect_state(
                "serve has been called on this endpoint before",
            ));
        }
        if let Err(error) = self.inner.serve(count, Timeout::Forever).await {
            self.has_served.store(false, SeqCst);
            return Err(error);
        }
        Ok(())
    }

    /// Connects to one more endpoint.
    pub async fn connect(&self, timeout: impl Into<Timeout>, url: &str) -> Result<()> {
        self.check_not_closed()?;
        self.inner.connect(url, timeout).await
    }

    /// Closes the endpoint for good.
    pub async fn close(&self) -> Result<()> {
        self.begin_closing()?;
        self.inner.close().await
    }

    /// Like [`Endpoint::close`], but waits at most `timeout` for sent messages to arrive.
    pub async fn close_within(&self, timeout: impl Into<Timeout>) -> Result<()> {
        self.begin_closing()?;
        self.inner.close_within(timeout).await
    }

    fn begin_closing(&self) -> Result<()> {
        if self.state() != State::Open {
            return Err(Error::incorrect_state(format!(
                "only an Open endpoint can be closed, and this one is {}",
                self.state()
            )));
        }
        self.is_closed.store(true, SeqCst);
        Ok(())
    }

    /// Sends a message to all its peers. If that has to wait for longer than `timeout`, none of
    /// them gets it.
    pub async fn send(
        &self,
        timeout: impl Into<Timeout>,
        message: impl Into<Message>,
    ) -> Result<()> {
        let late = || {
            let peers = self.inner.shared().node().peers_without_room();
            let message = format!(
                "nobody was sent the message, since these are too far behind: {}",
                peers.join(", ")
            );
            Err(Error::new(ErrorKind::Timeout, message).with_peers(peers))
        };
        timeout
            .into()
            .limit(self.inner.send(message))
            .await
            .unwrap_or_else(late)
    }

    /// The size of the next message, or `None` if none comes in time.
    pub async fn test(&self, timeout: impl Into<Timeout>) -> Result<Option<usize>> {
        self.inner.test(timeout).await
    }

    /// Receives into `message`.
    pub async fn recv(&self, timeout: impl Into<Timeout>, message: &mut Message) -> Result<()> {
        self.inner.recv_into(message, Select::ANY, timeout).await
    }

    /// Has `callback` called with the metric's new value, as [`crate::Endpoint::add_callback`]
    /// does.
    pub fn add_callback(
        &self,
        metric: Metric,
        mut callback: impl FnMut(&str) -> Result<bool> + Send + 'static,
    ) -> Result<Cookie> {
        let source = match metric {
            Metric::State => crate::Metric::State,
            Metric::RemoteConnect => crate::Metric::Connect,
            Metric::RemoteDisconnect | Metric::RemoteDropped => crate::Metric::Closed,
            Metric::Message => crate::Metric::Message,
        };
        let applies = move |event: &MetricEvent| metric != Metric::RemoteDropped || event.dropped;
        self.inner.add_callback(source, move |event| {
            if applies(event) {
                callback(&event.value)
            } else {
                Ok(true)
            }
        })
    }

    /// Removes a callback.
    pub fn remove_callback(&self, cookie: Cookie) -> Result<()> {
        self.inner.remove_callback(cookie)
    }

    fn check_not_closed(&self) -> Result<()> {
        if self.state() == State::Closed {
            Err(Error::incorrect_state("the endpoint is Closed, for good"))
        } else {
            Ok(())
        }
    }
}
