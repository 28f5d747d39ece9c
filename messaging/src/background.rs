//! A runtime that keeps links and leases alive while the application's own threads are busy.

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

/// Returns the process's one background runtime, which starts on first use. Fails if its thread
/// cannot be started.
pub fn background_runtime() -> Result<&'static Runtime, String> {
    RUNTIME
        .as_ref()
        .map_err(|error| format!("cannot start a background thread: {error}"))
}
