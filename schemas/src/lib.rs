//! The messages of the SSS communication layer: their types, their XML codec, and the patterns that
//! select them. Nothing here does I/O, and only what `sss-wire` re-exports is promised API.
//!
//! Every message has the same form. Its root element is a command or a list, and the root's
//! attributes are *options*. The root holds *items*, such as locations or events, and an item is a
//! set of named text *fields*. A `get-` or `del-` command holds *patterns*, which are items whose
//! fields are tests.
//!
//! ```
//! use sss_schemas::request::DirectoryRequest;
//! use sss_schemas::{Location, xml};
//!
//! let bytes = b"<get-location><location host='node[01-16]' syntax='glob'/></get-location>";
//! let request = DirectoryRequest::decode(&xml::decode(bytes)?, "challenge")?;
//! let DirectoryRequest::Get(patterns) = request else { panic!() };
//!
//! let location = Location::new("process-manager", "NODE07", 7435, "challenge")?;
//! assert!(patterns.first_match(&location).is_some());
//! # Ok::<(), sss_schemas::Refusal>(())
//! ```
//!
//! # Modules
//!
//! Start with `field.rs` and `location/`. Each layer uses only the layers above it in this table.
//!
//! | Layer | Modules |
//! |---|---|
//! | Basics | [`limits`], `quoted`, the [`xml`] reader and writer, `refusal` (the `<error>` element), `syntax`, `host`, `cursor` |
//! | Items in general | `field` (the [`Field`] and [`Item`] traits), [`message`] (items to and from XML) |
//! | Selecting items | [`pattern`] (a daemon's side), `filter` (a client's side) |
//! | The kinds of item | `location`, `maintenance`, `event`, `subscription`, `info` |
//! | Whole messages | [`request`], [`reply`] |
//!
//! The XSD files in `xsd/` describe the same messages for other implementations. `base/` is the SSS
//! specification, and `extended/` adds this project's extensions. No code is generated from them,
//! so they are edited separately, and `tests/tests/xsd/` checks real traffic against them.
//!
//! **To add a field to a location,** follow the steps at the top of `src/location/mod.rs`.

mod cursor;
mod event;
mod field;
mod filter;
mod host;
mod info;
mod location;
mod maintenance;
mod quoted;
mod refusal;
mod subscription;
mod syntax;

pub mod limits;
pub mod message;
pub mod pattern;
pub mod reply;
pub mod request;
pub mod xml;

pub use cursor::{Cursor, Epoch, Since};
pub use event::{Event, EventField, EventFilter, EventMatcher, format_time};
pub use field::{Field, Item};
pub use filter::{Filter, Matcher};
pub use host::check_single_host;
pub use info::Info;
pub use location::{Location, LocationField, LocationFilter, LocationMatcher};
pub use maintenance::{Maintenance, MaintenanceField};
pub use quoted::Quoted;
pub use refusal::{Refusal, RefusalKind};
pub use subscription::{Subscription, SubscriptionField, SubscriptionFilter, SubscriptionStatus};
pub use syntax::Syntax;

/// The service directory's component name.
pub const SERVICE_DIRECTORY: &str = "service-directory";
/// The event manager's component name.
pub const EVENT_MANAGER: &str = "event-manager";
