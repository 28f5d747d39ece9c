//! The OGF SAGA Message API (1.0 RC5): endpoints that exchange messages of any size, and find each other by name.
//!
//! ```
//! use saga_message::{Endpoint, Timeout};
//!
//! # #[tokio::main] async fn main() -> Result<(), saga_message::Error> {
//! // With `.url("sss://simulation")` on one side, the other connects to that name and needs no host or port.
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
//! The scheme of a URL picks the back end: `sss://NAME`, `tcp://HOST:PORT` or `udp://HOST:PORT`. A level that a back
//! end cannot give is refused with the reason. [`blocking`] has the same calls without async, and [`v2007`] the API of
//! the earlier drafts.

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

/// The parsers for fuzzing, and what `sss-ctl msg` needs. They are no part of the promised API.
#[doc(hidden)]
pub mod internal {
    pub use crate::protocol::bundle::Bundle;
    pub use crate::protocol::frame::{Decoder, Frame, Kind};
    pub use sss_messaging::datagram::{Reassembly, fragments};

    /// Has an endpoint tell the peers on its links what it is, in at most 512 bytes.
    pub fn with_label(mut builder: crate::Builder, label: String) -> crate::Builder {
        builder.label = label;
        builder
    }

    /// The label of a peer to which `endpoint` has a link. It is empty if the peer has none.
    pub fn label_of(endpoint: &crate::Endpoint, peer: &str) -> Option<String> {
        let node = endpoint.shared().node();
        node.link_to(peer).map(|link| link.extension.label.clone())
    }

    /// Whether a frame's description can be read, as a message's or as any kind of control.
    pub fn is_readable(meta: &[u8]) -> bool {
        use crate::protocol::{Control, Envelope, Greeting, decode};
        Envelope::decode(meta).is_ok()
            | decode::<Control>(meta).is_ok()
            | decode::<Greeting>(meta).is_ok()
    }
}
