//! The runtime of one [`Library`](crate::Library), and its one background thread.
//!
//! The process belongs to a program in another language, so the thread takes none of its signals,
//! and stopping the runtime takes a bounded time.

use std::io;
use std::mem::MaybeUninit;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio_util::task::TaskTracker;

use crate::failure::{Cause, Failure, Result};

/// A name look-up that hangs must not keep the library from being freed.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(1);

/// How long to wait for closing connections. This is longer than a connection lingers.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct Background {
    /// `None` only during `drop`, which needs the runtime by value.
    runtime: Option<Runtime>,
    /// The tasks that close connections. Cutting one short could reset its connection before the
    /// peer has read the last message.
    pub(crate) closing_connections: TaskTracker,
}

impl Background {
    pub(crate) fn start() -> Result<Self> {
        let runtime = build_runtime().map_err(|error| {
            Failure::new(
                Cause::Other,
                format_args!("cannot start a background thread: {error}"),
            )
        })?;
        Ok(Self {
            runtime: Some(runtime),
            closing_connections: TaskTracker::new(),
        })
    }

    pub(crate) fn block_on<T>(&self, work: impl Future<Output = T>) -> T {
        self.runtime
            .as_ref()
            .expect("it is taken only by `drop`")
            .block_on(work)
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.closing_connections.close();
        let all_closed = self.closing_connections.wait();
        _ = self.block_on(async { tokio::time::timeout(CLOSE_TIMEOUT, all_closed).await });
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_timeout(SHUTDOWN_TIMEOUT);
        }
    }
}

fn build_runtime() -> io::Result<Runtime> {
    // After a fork every child would otherwise draw the same challenges.
    rand::rng().reseed().map_err(io::Error::other)?;
    Builder::new_multi_thread()
        .worker_threads(1)
        .thread_name("ssslib")
        .on_thread_start(block_signals)
        .enable_all()
        .build()
}

/// Leaves signals to the program's own threads, which may be waiting for them.
fn block_signals() {
    let mut all = MaybeUninit::uninit();
    // SAFETY: `sigfillset` initialises the set, and the old mask is not asked for.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_BLOCK, all.as_ptr(), std::ptr::null_mut());
    }
}
