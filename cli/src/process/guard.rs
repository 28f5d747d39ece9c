//! The guardian's own process, `sss-ctl guard`.
//!
//! It reads lines from a pipe: `watch GROUP`, `forget GROUP`, and `deadline MILLISECONDS`, on the
//! clock that counts from the boot. At the end of the pipe, the supervisor has died.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use rustix::time::{ClockId, clock_gettime};

/// What a group gets between SIGTERM and SIGKILL once its supervisor has died.
const GRACE: Duration = Duration::from_secs(5);
const ENDING_PAUSE: Duration = Duration::from_millis(20);
/// Timers stand still while the machine is suspended, so the clock is read this often.
const CLOCK_PAUSE: Duration = Duration::from_millis(100);

/// The guardian's own command line.
#[derive(Debug, Args)]
pub(crate) struct Guard {}

#[derive(Default)]
struct Charge {
    groups: HashSet<Pid>,
    deadline: Option<Duration>,
}

impl Guard {
    pub(crate) fn run(self) -> Result<()> {
        // A service manager may signal every process of the service.
        for signal in [
            Signal::HUP,
            Signal::INT,
            Signal::QUIT,
            Signal::TERM,
            Signal::USR1,
            Signal::USR2,
        ] {
            signal_hook::flag::register(signal.as_raw(), Arc::default())?;
        }
        let mut charge = Charge::default();
        let outcome = charge.follow_orders();
        charge.end_groups();
        Ok(outcome?)
    }
}

impl Charge {
    fn follow_orders(&mut self) -> io::Result<()> {
        let input = io::stdin();
        let mut text = Vec::new();
        loop {
            let left = self
                .deadline
                .map(|deadline| deadline.saturating_sub(uptime()));
            let pause = left.and_then(|left| Timespec::try_from(left.min(CLOCK_PAUSE)).ok());
            match poll(&mut [PollFd::new(&input, PollFlags::IN)], pause.as_ref()) {
                Ok(0) if left == Some(Duration::ZERO) => {
                    self.signal(Signal::KILL);
                    self.deadline = None;
                }
                Ok(0) | Err(rustix::io::Errno::INTR) => {}
                ready => {
                    ready?;
                    let mut bytes = [0; 4096];
                    let length = rustix::io::read(&input, &mut bytes)?;
                    if length == 0 {
                        return Ok(());
                    }
                    text.extend_from_slice(&bytes[..length]);
                    while let Some(end) = text.iter().position(|byte| *byte == b'\n') {
                        let line: Vec<u8> = text.drain(..=end).collect();
                        self.obey(String::from_utf8_lossy(&line).trim_end());
                    }
                }
            }
        }
    }

    fn obey(&mut self, line: &str) -> Option<()> {
        let (order, number) = line.split_once(' ')?;
        let group = || Pid::from_raw(number.parse().ok().filter(|id| *id > 1)?);
        match order {
            "watch" => drop(self.groups.insert(group()?)),
            "forget" => drop(self.groups.remove(&group()?)),
            _ => self.deadline = Some(Duration::from_millis(number.parse().ok()?)),
        }
        Some(())
    }

    fn end_groups(&mut self) {
        let deadline = (uptime() + GRACE).min(self.deadline.unwrap_or(Duration::MAX));
        self.signal(Signal::TERM);
        self.signal(Signal::CONT);
        while !self.groups.is_empty() {
            if uptime() >= deadline {
                self.signal(Signal::KILL);
            }
            std::thread::sleep(ENDING_PAUSE);
            self.groups.retain(|group| has_live_member(*group));
        }
    }

    fn signal(&self, signal: Signal) {
        for group in &self.groups {
            let _ = kill_process_group(*group, signal);
        }
    }
}

/// A zombie still counts for `kill`, and with the supervisor gone, nobody may collect it.
fn has_live_member(group: Pid) -> bool {
    if test_kill_process_group(group).is_err() {
        return false;
    }
    let is_live_member = |process: std::fs::DirEntry| {
        let stat = std::fs::read_to_string(process.path().join("stat")).ok()?;
        let mut fields = stat.rsplit_once(") ")?.1.split(' ');
        let state = fields.next()?;
        Some(state != "Z" && fields.nth(1)?.parse() == Ok(group.as_raw_nonzero()))
    };
    let processes = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    processes.filter_map(is_live_member).any(|is_live| is_live)
}

pub(super) fn uptime() -> Duration {
    clock_gettime(ClockId::Boottime)
        .try_into()
        .unwrap_or_default()
}
