//! A bounded queue of log lines, and the thread that writes them.
//!
//! While the reader keeps up, a caller waits the few microseconds until its line is out. So lines
//! keep their order with standard output, and a crash loses none. Once the reader falls behind,
//! nobody waits, and lines that find the queue full are counted and dropped.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Once;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tracing::Level;

use super::priority::format_lines;

const MAX_BYTES: usize = 1 << 20;
const MAX_WAIT: Duration = Duration::from_millis(10);
/// Callers spend at most one part in this many of their time on waiting for a slow reader.
const WAIT_SHARE: u32 = 20;
/// How far ahead of that share a burst of lines may be.
const BURST: Duration = Duration::from_secs(1);
/// At the end of the process, a reader that takes nothing for this long is given up.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static QUEUE: Mutex<Queue> = Mutex::new(Queue {
    lines: VecDeque::new(),
    bytes: 0,
    dropped: 0,
    reported: 0,
    waits_paid_at: None,
});
static QUEUED: Condvar = Condvar::new();
static WRITTEN: Condvar = Condvar::new();

struct Queue {
    lines: VecDeque<String>,
    /// The bytes of `lines`, and of the line that is being written.
    bytes: usize,
    dropped: u64,
    /// How many of the dropped lines the log has mentioned.
    reported: u64,
    /// When the waits so far will be within their share.
    waits_paid_at: Option<Instant>,
}

pub(super) fn push(line: String) {
    static WRITER: Once = Once::new();
    WRITER.call_once(|| {
        drop(
            std::thread::Builder::new()
                .name("log".into())
                .spawn(write_all),
        )
    });

    let mut queue = QUEUE.lock();
    let is_keeping_up = queue.bytes == 0;
    if !is_keeping_up && queue.bytes + line.len() > MAX_BYTES {
        queue.dropped += 1;
        return;
    }
    queue.add(line);
    QUEUED.notify_one();

    let started = Instant::now();
    let paid_at = queue.waits_paid_at.map_or(started, |at| at.max(started));
    if is_keeping_up && paid_at < started + BURST {
        WRITTEN.wait_while_for(&mut queue, |queue| queue.bytes > 0, MAX_WAIT);
        queue.waits_paid_at = Some(paid_at + WAIT_SHARE * started.elapsed());
    }
}

/// Waits until every line is written, for as long as the reader takes any.
pub fn flush() {
    let mut queue = QUEUE.lock();
    while queue.bytes > 0 && !WRITTEN.wait_for(&mut queue, FLUSH_TIMEOUT).timed_out() {}
}

/// How many lines found the queue full, or could not be written.
pub(crate) fn dropped_lines() -> u64 {
    QUEUE.lock().dropped
}

fn write_all() {
    let mut queue = QUEUE.lock();
    loop {
        let Some(line) = queue.lines.pop_front() else {
            QUEUED.wait(&mut queue);
            continue;
        };
        let write = || io::stderr().write_all(line.as_bytes());
        let written = parking_lot::MutexGuard::unlocked(&mut queue, write);
        queue.bytes -= line.len();
        match written {
            Ok(()) if queue.lines.is_empty() => queue.report_drops(),
            Ok(()) => {}
            Err(_) => queue.dropped += 1,
        }
        WRITTEN.notify_all();
    }
}

impl Queue {
    fn add(&mut self, line: String) {
        self.bytes += line.len();
        self.lines.push_back(line);
    }

    fn report_drops(&mut self) {
        let count = self.dropped - self.reported;
        if count > 0 {
            self.reported = self.dropped;
            let text =
                format!("{count} log lines were dropped, since standard error did not take them");
            self.add(format_lines(Level::WARN, &text));
        }
    }
}
