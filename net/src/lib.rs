//! The network under the wires: names, sockets, certificates and retries.
//!
//! Every program of the project uses this crate, so all of them treat an odd network alike. It
//! knows nothing of the service directory or of any wire, and its API is not promised to outside
//! users.
//!
//! | Topic | Where to look |
//! |---|---|
//! | Reaching a host | [`Resolver`] finds its addresses, and [`connect()`] tries them. |
//! | Listening | [`listen`], [`keep_alive`] |
//! | This machine's name, addresses and routes | [`machine`] |
//! | Certificates and keys | [`tls`] |
//! | Trying again | [`Backoff`], [`Retry`], [`jitter`] |
//! | Bounding a server's memory | [`Budget`], [`Charge`] |
//! | Keeping the log quiet | [`warn_throttled!`], [`Throttle`] |
//! | Telling why a handshake failed | [`refusal_in`], [`is_refused_credential`] |
//! | Local users | [`uid_of`] |
//!
//! The topics are independent of each other, so start with the one that you need.

mod backoff;
mod budget;
mod connect;
mod hosts_file;
mod io_error;
mod resolver;
mod socket;
mod throttle;
mod users;

pub mod machine;
pub mod tls;

pub use backoff::{Backoff, FOREVER, Retry, jitter};
pub use budget::{Budget, Charge};
pub use connect::connect;
pub use io_error::{is_refused_credential, refusal_in};
pub use resolver::Resolver;
pub use socket::{keep_alive, listen};
pub use throttle::{Throttle, Throttles};
pub use users::{uid_of, uid_without_lookup};
