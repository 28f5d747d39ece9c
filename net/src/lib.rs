//! The network under the wires: names, sockets, certificates and retries.
//!
//! Every program of the project goes through here, so all of them treat an odd network alike.
//! Nothing here knows of the directory or of a wire, and none of it is promised to outside users.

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
