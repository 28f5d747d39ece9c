//! Keeping a burst of handshakes from delaying the connections that are already open.
//!
//! One step of a TLS handshake takes a fifth of a millisecond of CPU. When 10,000 nodes boot, so
//! many steps are ready at once that a request would wait for seconds behind them. So only a few
//! steps may run between two polls of the sockets.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use tokio::sync::{Notify, Semaphore};
use tokio::task::yield_now;

const MAX_CONCURRENT_STEPS: usize = 8;

/// Limits how many handshake steps run at once. Clones share the limit.
#[derive(Clone, Debug)]
pub(crate) struct HandshakeLimiter(Arc<Semaphore>);

/// The waker given to a handshake. It tells [`HandshakeLimiter::run`] that another step is
/// possible.
#[derive(Default)]
struct Readiness(Notify);

impl Wake for Readiness {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

impl HandshakeLimiter {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Semaphore::new(MAX_CONCURRENT_STEPS)))
    }

    /// Drives `handshake` to its end, taking a permit for each poll. No permit is held while the
    /// handshake waits for its peer.
    pub(crate) async fn run<T>(&self, handshake: impl Future<Output = T>) -> T {
        let mut handshake = pin!(handshake);
        let readiness = Arc::new(Readiness::default());
        let waker = Waker::from(readiness.clone());
        loop {
            let permit = self.0.acquire().await;
            let step = handshake.as_mut().poll(&mut Context::from_waker(&waker));
            // Yielding with the permit held lets the runtime poll its sockets before more steps
            // run.
            yield_now().await;
            drop(permit);
            match step {
                Poll::Ready(outcome) => return outcome,
                Poll::Pending => readiness.0.notified().await,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    #[tokio::test]
    async fn other_work_waits_for_only_a_few_of_many_ready_handshakes() {
        let limiter = HandshakeLimiter::new();
        let steps = Arc::new(AtomicUsize::new(0));
        for _ in 0..1000 {
            let limiter = limiter.clone();
            let steps = steps.clone();
            tokio::spawn(async move { limiter.run(async { steps.fetch_add(1, Relaxed) }).await });
        }
        let last = tokio::spawn(async move { steps.load(Relaxed) });
        let ahead = last.await.unwrap();
        assert!((1..300).contains(&ahead), "{ahead}");
    }

    #[tokio::test]
    async fn handshakes_that_wait_hold_no_permit() {
        let limiter = HandshakeLimiter::new();
        for _ in 0..10 * MAX_CONCURRENT_STEPS {
            let limiter = limiter.clone();
            tokio::spawn(async move { limiter.run(std::future::pending::<()>()).await });
        }
        yield_now().await;
        assert_eq!(limiter.run(async { 7 }).await, 7);
    }
}
