//! The handles and calls that every binding of SSSlib shares. It is no part of the promised API.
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

mod background;
mod channel;
mod failure;
mod library;

pub use failure::{Cause, Failure, Result};
pub use library::Library;
