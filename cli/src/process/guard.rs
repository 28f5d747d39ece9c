//! `sss-ctl guard`: the guardian process, which ends the programs of a supervisor that has died.
//!
//! The supervisor's side is in `guardian.rs`. It writes these lines to this process's standard
//! input:
//!
//! - `watch GROUP` and `forget GROUP` add and remove a process group.
//! - `deadline MILLISECONDS` has all groups killed when [`uptime`] reaches that value, unless
//!   another deadline replaces it first.
//!
//! The end of the input means that the supervisor has gone.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use rustix::time::{ClockId, clock_gettime};

/// The time between SIGTERM and SIGKILL once the supervisor has died.
const KILL_GRACE: Duration = Duration::from_secs(5);
const EXIT_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// Timers stand still while the machine is suspended, so the deadline is checked this often.
const CLOCK_POLL_INTERVAL: Duration = Duration::from_millis(100);

/// The guardian's own command line.
#[derive(Debug, Args)]
pub(crate) struct Guard {}

#[derive(Default)]
struct WatchedGroups {
    groups: HashSet<Pid>,
    deadline: Option<Duration>,
}

impl Guard {
    pub(crate) fn run(self) -> Result<()> {
        // A service manager may signal every process of the service, and this one must outlive the
        // rest.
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
        let mut watched = WatchedGroups::default();
        let outcome = watched.serve_commands();
        watched.end_groups();
        Ok(outcome?)
    }
}

impl WatchedGroups {
    /// Applies commands and enforces the deadline, until the input ends.
    fn serve_commands(&mut self) -> io::Result<()> {
        let input = io::stdin();
        let mut pending = Vec::new();
        loop {
            let remaining = self
                .deadline
                .map(|deadline| deadline.saturating_sub(uptime()));
            let timeout = remaining
                .and_then(|remaining| Timespec::try_from(remaining.min(CLOCK_POLL_INTERVAL)).ok());
            match poll(&mut [PollFd::new(&input, PollFlags::IN)], timeout.as_ref()) {
                Ok(0) if remaining == Some(Duration::ZERO) => {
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
                    pending.extend_from_slice(&bytes[..length]);
                    while let Some(end) = pending.iter().position(|byte| *byte == b'\n') {
                        let line: Vec<u8> = pending.drain(..=end).collect();
                        self.apply_command(String::from_utf8_lossy(&line).trim_end());
                    }
                }
            }
        }
    }

    /// Returns `None` for a malformed line, which has no effect.
    fn apply_command(&mut self, line: &str) -> Option<()> {
        let (command, number) = line.split_once(' ')?;
        // Signalling the group 1 would signal every process.
        let group = || Pid::from_raw(number.parse().ok().filter(|id| *id > 1)?);
        match command {
            "watch" => {
                self.groups.insert(group()?);
            }
            "forget" => {
                self.groups.remove(&group()?);
            }
            _ => self.deadline = Some(Duration::from_millis(number.parse().ok()?)),
        }
        Some(())
    }

    /// Sends SIGTERM, and later SIGKILL. Returns once no process is left.
    fn end_groups(&mut self) {
        let deadline = (uptime() + KILL_GRACE).min(self.deadline.unwrap_or(Duration::MAX));
        self.signal(Signal::TERM);
        self.signal(Signal::CONT);
        while !self.groups.is_empty() {
            if uptime() >= deadline {
                self.signal(Signal::KILL);
            }
            std::thread::sleep(EXIT_POLL_INTERVAL);
            self.groups.retain(|group| has_live_member(*group));
        }
    }

    fn signal(&self, signal: Signal) {
        for group in &self.groups {
            let _ = kill_process_group(*group, signal);
        }
    }
}

/// Whether `group` has a process that is not a zombie. `kill` counts zombies too, and with the
/// supervisor gone they may never be collected.
fn has_live_member(group: Pid) -> bool {
    if test_kill_process_group(group).is_err() {
        return false;
    }
    let is_live_member = |process: std::fs::DirEntry| {
        let stat = std::fs::read_to_string(process.path().join("stat")).ok()?;
        let mut fields = stat.rsplit_once(") ")?.1.split(' ');
        let state = fields.next()?;
        let _parent = fields.next()?;
        let process_group = fields.next()?;
        Some(state != "Z" && process_group.parse() == Ok(group.as_raw_nonzero()))
    };
    let processes = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    processes.filter_map(is_live_member).any(|is_live| is_live)
}

/// The time since boot, including suspends. It is the same clock in both processes.
pub(super) fn uptime() -> Duration {
    clock_gettime(ClockId::Boottime)
        .try_into()
        .unwrap_or_default()
}
