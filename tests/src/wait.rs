//! Waiting for a condition, with a deadline that only a fault reaches.

use std::fmt::Debug;
use std::time::{Duration, Instant};

/// How long a test waits for anything.
pub const DEADLINE: Duration = Duration::from_secs(45);
const POLL_INTERVAL: Duration = Duration::from_millis(15);

/// Waits until `check` holds.
#[track_caller]
pub fn eventually(what: &str, mut check: impl FnMut() -> bool) {
    let deadline = Instant::now() + DEADLINE;
    while !check() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// Waits until `read` gives `expected`.
#[track_caller]
pub fn eventually_equal<T: PartialEq<E> + Debug, E: Debug>(
    mut read: impl FnMut() -> T,
    expected: E,
) {
    let deadline = Instant::now() + DEADLINE;
    loop {
        let found = read();
        if found == expected {
            return;
        }
        assert!(
            Instant::now() < deadline,
            "gave up waiting for {expected:?}; it is {found:?}"
        );
        std::thread::sleep(POLL_INTERVAL);
    }
}

/// Waits until `check` holds, without blocking the thread. It has no deadline, so the test as a
/// whole must run [`within`] one.
pub async fn until(mut check: impl FnMut() -> bool) {
    while !check() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Awaits `future`, up to the deadline.
pub async fn within<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, future)
        .await
        .expect("the deadline passed")
}

/// The `data` of a stream's next event, which must not be a gap.
pub async fn next_data(events: &mut sss_wire::Events) -> String {
    match within(events.next()).await {
        Some(sss_wire::Received::Event(event)) => event.data().into(),
        other => panic!("expected an event, not {other:?}"),
    }
}
