//! The handles and calls that every binding of SSSlib shares. It is no part of the promised API.
//!
//! ```no_run
//! let library = ssslib_core::Library::new(None)?;
//! let reply = library.block_on(async {
//!     let handle = library.client_init("service-directory").await?;
//!     library.send(&handle, b"<get-info/>").await?;
//!     library.receive(&handle).await
//! })?;
//! # Ok::<(), ssslib_core::Failure>(())
//! ```

mod background;
mod channel;
mod failure;
mod library;

pub use failure::{Cause, Failure, Result};
pub use library::Library;
