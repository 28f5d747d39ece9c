//! Describing an endpoint.

use std::time::Duration;

use crate::core::{Core, Owner};
use crate::node::Edition;
use crate::protocol::bundle::MAX_BUNDLED_BYTES;
use crate::shared::Settings;
use crate::url::Url;
use crate::{
    Atomicity, Correctness, Endpoint, Error, Ordering, Properties, Reliability, Result, Session,
    Topology,
};

pub(crate) const DEFAULT_LINK_TIMEOUT: Duration = Duration::from_secs(30);
const MIN_LINK_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_LINK_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// Describes an [`Endpoint`]. By default it is PointToPoint, Reliable, ExactlyOnce, Ordered and
/// Verified.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    url: String,
    session: Session,
    properties: Properties,
    link_timeout: Duration,
    max_message_bytes: u64,
    replays: bool,
    pub(crate) edition: Edition,
    pub(crate) label: String,
}

/// Building an endpoint.
impl Endpoint {
    /// Starts to describe an endpoint, which is PointToPoint unless you say otherwise.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// The specification's `endpoint_simple`.
    pub fn point_to_point() -> Builder {
        Self::builder()
    }

    /// The specification's `endpoint_multicast`.
    pub fn multicast() -> Builder {
        Self::builder().topology(Topology::Multicast)
    }

    /// The specification's `endpoint_pub_sub`.
    pub fn publish_subscriber() -> Builder {
        Self::builder().topology(Topology::PublishSubscriber)
    }

    /// The specification's `endpoint_peer_to_peer`, which is UnReliable and Unordered unless you
    /// say otherwise.
    pub fn peer_to_peer() -> Builder {
        Self::builder()
            .reliability(Reliability::UnReliable)
            .atomicity(Atomicity::Any)
            .topology(Topology::PeerToPeer)
            .ordering(Ordering::Unordered)
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self {
            url: String::new(),
            session: Session::default(),
            properties: Properties::default(),
            link_timeout: DEFAULT_LINK_TIMEOUT,
            max_message_bytes: 16 << 30,
            replays: false,
            edition: Edition::Rc5,
            label: String::new(),
        }
    }
}

impl Builder {
    /// Where the endpoint serves, and where `connect("")` goes. The default, like `any://`, is a
    /// free TCP port on loopback.
    pub fn url(self, url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            ..self
        }
    }

    /// Where the endpoint's credentials come from. The default is the usual `sss.conf`.
    pub fn session(self, session: &Session) -> Self {
        Self {
            session: session.clone(),
            ..self
        }
    }

    /// Who gets whose messages.
    pub fn topology(mut self, topology: Topology) -> Self {
        self.properties.topology = topology;
        self
    }

    /// Whether messages arrive.
    pub fn reliability(mut self, reliability: Reliability) -> Self {
        self.properties.reliability = reliability;
        self
    }

    /// How often a message arrives.
    pub fn atomicity(mut self, atomicity: Atomicity) -> Self {
        self.properties.atomicity = atomicity;
        self
    }

    /// The order in which messages arrive.
    pub fn ordering(mut self, ordering: Ordering) -> Self {
        self.properties.ordering = ordering;
        self
    }

    /// What is checked of a message.
    pub fn correctness(mut self, correctness: Correctness) -> Self {
        self.properties.correctness = correctness;
        self
    }

    /// UnReliable, AtMostOnce and Unordered, which is what `udp://` gives.
    pub fn unreliable(self) -> Self {
        self.reliability(Reliability::UnReliable)
            .atomicity(Atomicity::AtMostOnce)
            .ordering(Ordering::Unordered)
    }

    /// Leaves all five properties to the first peer.
    pub fn any_properties(self) -> Self {
        self.topology(Topology::Any)
            .reliability(Reliability::Any)
            .atomicity(Atomicity::Any)
            .ordering(Ordering::Any)
            .correctness(Correctness::Any)
    }

    /// How long a broken link may take to resume before its peer is given up. The default is 30 s,
    /// and the least 1 s.
    ///
    /// A link that is silent for half of this counts as broken. On `sss://` it is also the lease.
    /// It is also how long `send` waits for a receiver that takes nothing, if that holds up others.
    pub fn link_timeout(self, link_timeout: Duration) -> Self {
        Self {
            link_timeout,
            ..self
        }
    }

    /// The largest message to take memory for. A larger one fails its `recv` with "insufficient
    /// memory", and its sender is told. The default is 16 GiB, and the least is 255 bytes.
    pub fn max_message_size(self, bytes: u64) -> Self {
        Self {
            max_message_bytes: bytes,
            ..self
        }
    }

    /// On connecting or joining, first gets what the event manager's cache has of that channel.
    ///
    /// This needs PublishSubscriber on `sss://`.
    pub fn replay(self) -> Self {
        Self {
            replays: true,
            ..self
        }
    }

    /// Builds a closed endpoint. Properties that cannot be given are refused here, with the reason.
    pub fn build(self) -> Result<Endpoint> {
        let Self {
            url,
            session,
            properties,
            link_timeout,
            max_message_bytes,
            replays,
            edition,
            label,
        } = self;
        let url: Url = url.parse()?;
        properties.check(url.scheme())?;
        if properties.correctness.needs_certificates() {
            session.credentials()?;
        }
        if !(MIN_LINK_TIMEOUT..=MAX_LINK_TIMEOUT).contains(&link_timeout) {
            return Err(Error::bad_parameter(
                "the link timeout must be between a second and a year",
            ));
        }
        if max_message_bytes < MAX_BUNDLED_BYTES as u64 {
            return Err(Error::bad_parameter(
                "the largest message must be at least 255 bytes",
            ));
        }
        if replays
            && !matches!(
                properties.topology,
                Topology::PublishSubscriber | Topology::Any
            )
        {
            return Err(Error::bad_parameter(
                "only PublishSubscriber has a cache to replay",
            ));
        }
        let settings = Settings {
            session,
            url,
            link_timeout,
            max_message_bytes,
            replays,
            edition,
            label,
        };
        Ok(Endpoint::new(Owner(Core::new(settings, properties))))
    }
}
