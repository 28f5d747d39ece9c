//! The handles and calls that every binding of SSSlib shares. This crate is not a stable API.
//!
//! The C library (`ssslib/src`) and the Python module (`ssslib/python`) are thin layers over
//! [`Library`], and the C++, Perl and Java bindings call the C library.
//!
//! ```
//! # let cluster = sss_tests::Cluster::start();
//! # let config = cluster.config_path();
//! let library = ssslib_core::Library::new(Some(&config))?;
//! let reply = library.block_on(async {
//!     let handle = library.client_init("service-directory").await?;
//!     library.send(&handle, b"<get-info/>").await?;
//!     library.receive(&handle).await
//! })?;
//! assert!(reply.starts_with(b"<info"));
//! # Ok::<(), ssslib_core::Failure>(())
//! ```
//!
//! | Module | Job |
//! |---|---|
//! | `library` | Start here: the calls, the table of handles, and the timeout. |
//! | `channel` | The connection behind one handle, shared between threads. |
//! | `ports` | Which wire to speak on a socket that the program has accepted. |
//! | `text` | Turning a received message into something that a C string can hold. |
//! | `background` | The runtime, and its one thread. |
//! | `failure` | Errors in a form that every language can carry. |

mod background;
mod channel;
mod failure;
mod library;
mod ports;
mod text;

pub use failure::{Cause, Failure, Result};
pub use library::Library;
