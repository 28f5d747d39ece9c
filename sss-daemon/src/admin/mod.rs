//! The admin port: read-only HTTP with no login.
//!
//! Every daemon answers `/healthz`, `/readyz`, `/metrics` and `/api/daemon`. It adds its own paths
//! by implementing [`Routes`].

mod port;
mod routes;
mod server;

pub use self::routes::{AdminRequest, Content, Query, Routes};
pub(crate) use self::server::{bind, serve};
