//! The OGF SAGA Message API (1.0 RC5): endpoints that exchange messages of any size, and find each
//! other by name.
//!
//! ```
//! use saga_message::{Endpoint, Timeout};
//!
//! # #[tokio::main] async fn main() -> Result<(), saga_message::Error> {
//! // With `.url("sss://simulation")` on one side, the other connects to that name and needs no
//! // host or port.
//! let simulation = Endpoint::multicast().build()?;
//! simulation.listen().await?;
//!
//! let viewer = Endpoint::multicast().build()?;
//! viewer.connect(&simulation.url(), Timeout::Forever).await?;
//!
//! simulation.send("frame 1").await?;
//! assert_eq!(viewer.recv(Timeout::Forever).await?.data(), b"frame 1");
//! simulation.close().await
//! # }
//! ```
//!
//! The scheme of a URL picks the back end: `sss://NAME`, `tcp://HOST:PORT` or `udp://HOST:PORT`. A
//! level that a back end cannot give is refused with the reason. [`blocking`] has the same calls
//! without async, and [`v2007`] the API of the earlier drafts.
//!
//! # Reading the source
//!
//! Each layer uses only those below it. A *link* is the lasting connection between two endpoints.
//!
//! | Modules | Job |
//! |---|---|
//! | `builder`, `endpoint`, `blocking`, `v2007` | The public calls |
//! | `opening` | Listening, admitting peers and connecting |
//! | `core` | The tasks, socket and lease of an open endpoint, and closing them |
//! | `bus` | PublishSubscriber through the event manager |
//! | `transport` | Moving the frames of a link over TCP or UDP |
//! | `shared` | The lock around the node |
//! | `node` | The state machine that makes every decision, without I/O. Start here. |
//! | `protocol` | The frames, and the messages in them |

mod builder;
mod bus;
mod core;
mod endpoint;
mod error;
mod message;
mod metrics;
mod node;
mod opening;
mod properties;
mod protocol;
mod select;
mod session;
mod shared;
mod signature;
mod timeout;
mod transport;
mod url;

pub mod blocking;
pub mod v2007;

pub use builder::Builder;
pub use bytes::Bytes;
pub use endpoint::Endpoint;
pub use error::{Error, ErrorKind, Result};
pub use message::Message;
pub use metrics::{Cookie, Metric, MetricEvent, MetricEvents};
pub use properties::{Atomicity, Correctness, Ordering, Properties, Reliability, State, Topology};
pub use select::Select;
pub use session::Session;
pub use timeout::Timeout;

/// The parsers for fuzzing, and what `sss-ctl msg` needs. This module may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::protocol::bundle::Bundle;
    pub use crate::protocol::frame::{Decoder, Frame, Kind};
    pub use sss_messaging::datagram::{Reassembly, fragments};

    /// Sets the label, of at most 512 bytes, with which the endpoint describes itself to its linked
    /// peers.
    pub fn with_label(mut builder: crate::Builder, label: String) -> crate::Builder {
        builder.label = label;
        builder
    }

    /// The label of a peer to which `endpoint` has a link. It is empty if the peer has none.
    pub fn label_of(endpoint: &crate::Endpoint, peer: &str) -> Option<String> {
        let node = endpoint.shared().node();
        node.link_to(peer).map(|link| link.extension.label.clone())
    }

    /// Whether `meta` decodes as an envelope, a control message or a handshake message. All three
    /// decoders always run.
    pub fn is_readable(meta: &[u8]) -> bool {
        use crate::protocol::{Control, Envelope, Handshake, decode};
        Envelope::decode(meta).is_ok()
            | decode::<Control>(meta).is_ok()
            | decode::<Handshake>(meta).is_ok()
    }
}
