//! The one thread that an object has, as a guest in somebody else's process.

use std::mem::MaybeUninit;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio_util::task::TaskTracker;

use crate::{Cause, Failure, Result};

/// A name look-up that hangs must not keep the object from being freed.
const PARTING_TIME: Duration = Duration::from_secs(1);

/// Longer than a connection lingers.
const CLOSING_TIME: Duration = Duration::from_secs(3);

pub(crate) struct Background {
    runtime: Option<Runtime>,
    /// Connections that are closing. Cutting one short could reset it before the peer has read its last message.
    pub(crate) closings: TaskTracker,
}

impl Background {
    pub(crate) fn start() -> Result<Self> {
        // After a fork every child would otherwise draw the same challenges.
        let started = rand::rng()
            .reseed()
            .map_err(std::io::Error::other)
            .and_then(|()| {
                Builder::new_multi_thread()
                    .worker_threads(1)
                    .thread_name("ssslib")
                    .on_thread_start(block_signals)
                    .enable_all()
                    .build()
            });
        started
            .map(|runtime| Self {
                runtime: Some(runtime),
                closings: TaskTracker::new(),
            })
            .map_err(|error| {
                Failure::new(
                    Cause::Other,
                    format_args!("cannot start a background thread: {error}"),
                )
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
        self.closings.close();
        drop(
            self.block_on(async { tokio::time::timeout(CLOSING_TIME, self.closings.wait()).await }),
        );
        self.runtime
            .take()
            .into_iter()
            .for_each(|runtime| runtime.shutdown_timeout(PARTING_TIME));
    }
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
