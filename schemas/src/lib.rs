//! The messages of the SSS communication layer: types, XML codec and patterns. Nothing here does I/O.
//!
//! Only what `sss-wire` re-exports is promised. The XSD files are in this crate's `xsd/` folder.
//!
//! ```
//! use sss_schemas::request::DirectoryRequest;
//! use sss_schemas::{Location, xml};
//!
//! let text = xml::decode(b"<get-location><location host='node[01-16]' syntax='glob'/></get-location>")?;
//! let DirectoryRequest::Get(patterns) = DirectoryRequest::decode(&text, "challenge")? else { panic!() };
//!
//! let location = Location::new("process-manager", "NODE07", 7435, "challenge")?;
//! assert!(patterns.first_match(&location).is_some());
//! # Ok::<(), sss_schemas::Refusal>(())
//! ```

mod cursor;
mod event;
mod field;
mod filter;
mod host;
mod info;
mod location;
mod maintenance;
mod refusal;
mod subscription;

pub mod limits;
pub mod message;
pub mod pattern;
pub mod reply;
pub mod request;
pub mod xml;

pub use cursor::{Cursor, Epoch, Since};
pub use event::{Event, EventField, format_time};
pub use field::{Field, Item};
pub use filter::{
    EventFilter, EventMatcher, Filter, LocationFilter, LocationMatcher, Matcher, SubscriptionFilter,
};
pub use host::{check_single_host, is_ipv6_address};
pub use info::Info;
pub use location::{Location, LocationField};
pub use maintenance::{Maintenance, MaintenanceField};
pub use pattern::Syntax;
pub use refusal::{Quoted, Refusal, RefusalKind};
pub use subscription::{Subscription, SubscriptionField, SubscriptionStatus};

/// The service directory's component name.
pub const SERVICE_DIRECTORY: &str = "service-directory";
/// The event manager's component name.
pub const EVENT_MANAGER: &str = "event-manager";
