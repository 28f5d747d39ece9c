//! Keeps a crowd of handshakes from holding up the connections that are open.
//!
//! A step of a TLS handshake computes for a fifth of a millisecond. When 10,000 nodes boot, so many
//! are ready at once that a request would wait seconds behind them. So only a few steps run between
//! two polls of the sockets.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use tokio::sync::{Notify, Semaphore};
use tokio::task::yield_now;

const STEPS_AT_ONCE: usize = 8;

/// Clones share their turns.
#[derive(Clone, Debug)]
pub(crate) struct Turns(Arc<Semaphore>);

/// Tells the task that its handshake can take another step.
#[derive(Default)]
struct Readiness(Notify);

impl Wake for Readiness {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

impl Turns {
    pub(crate) fn new() -> Self {
        Self(Arc::new(Semaphore::new(STEPS_AT_ONCE)))
    }

    /// Runs each step of `handshake` in a turn. One that waits for its peer holds none.
    pub(crate) async fn run<T>(&self, handshake: impl Future<Output = T>) -> T {
        let mut handshake = pin!(handshake);
        let readiness = Arc::new(Readiness::default());
        let waker = Waker::from(readiness.clone());
        loop {
            let turn = self.0.acquire().await;
            let step = handshake.as_mut().poll(&mut Context::from_waker(&waker));
            // The runtime polls its sockets before it comes back here.
            yield_now().await;
            drop(turn);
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
        let (turns, steps) = (Turns::new(), Arc::new(AtomicUsize::new(0)));
        for _ in 0..1000 {
            let (turns, steps) = (turns.clone(), steps.clone());
            tokio::spawn(async move { turns.run(async { steps.fetch_add(1, Relaxed) }).await });
        }
        let last = tokio::spawn(async move { steps.load(Relaxed) });
        let ahead = last.await.unwrap();
        assert!((1..300).contains(&ahead), "{ahead}");
    }

    #[tokio::test]
    async fn handshakes_that_wait_hold_no_turn() {
        let turns = Turns::new();
        for _ in 0..10 * STEPS_AT_ONCE {
            let turns = turns.clone();
            tokio::spawn(async move { turns.run(std::future::pending::<()>()).await });
        }
        yield_now().await;
        assert_eq!(turns.run(async { 7 }).await, 7);
    }
}
