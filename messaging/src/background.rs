//! A thread on which links and leases live while the application's own threads are busy.

use std::io;
use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};

static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("sss-messaging")
        .enable_all()
        .build()
});

/// The process's one background runtime, which starts on first use. The error says why it could not.
pub fn background_runtime() -> Result<&'static Runtime, String> {
    RUNTIME
        .as_ref()
        .map_err(|error| format!("cannot start a background thread: {error}"))
}
