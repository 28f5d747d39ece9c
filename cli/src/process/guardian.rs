//! The supervisor's handle on its guardian: the second process, which ends the supervised groups if
//! the supervisor cannot. `guard.rs` is that process, and describes the commands that it takes.
//!
//! A guardian that is killed is replaced, and the new one is told everything again.

use std::collections::HashSet;
use std::io::{self, PipeWriter, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use rustix::process::Pid;
use sss_net::warn_throttled;
use tokio::sync::SetOnce;
use tokio::time::sleep;

use super::guard::uptime;
use super::reaper::Reaper;

const RESTART_DELAY: Duration = Duration::from_millis(100);

/// Once all clones are dropped, the guardian process ends the groups that it still watches.
#[derive(Clone)]
pub(crate) struct Guardian(Arc<Mutex<State>>);

/// The pipe to the guardian, and everything that a replacement must be told.
#[derive(Default)]
struct State {
    pipe: Option<PipeWriter>,
    lock: Option<OwnedFd>,
    groups: HashSet<Pid>,
    deadline: Option<Duration>,
}

impl Guardian {
    /// Starts the guardian process, which keeps `lock` taken until its groups have ended.
    pub(crate) fn start(reaper: &Reaper, lock: Option<OwnedFd>) -> Result<Self> {
        let mut state = State {
            lock,
            ..State::default()
        };
        let status = state
            .start_guardian(reaper)
            .context("cannot start the process that guards the program")?;
        let state = Arc::new(Mutex::new(state));
        tokio::spawn(replace_when_killed(
            status,
            Arc::downgrade(&state),
            reaper.clone(),
        ));
        Ok(Self(state))
    }

    pub(super) fn watch(&self, group: Pid) {
        let mut state = self.0.lock();
        state.groups.insert(group);
        state.send("watch", group);
    }

    pub(super) fn forget(&self, group: Pid) {
        let mut state = self.0.lock();
        state.groups.remove(&group);
        state.send("forget", group);
    }

    /// Has all groups killed after `delay`. Another call replaces that deadline.
    pub(crate) fn kill_after(&self, delay: Duration) {
        let deadline = uptime() + delay;
        let mut state = self.0.lock();
        state.deadline = Some(deadline);
        state.send("deadline", deadline.as_millis());
    }
}

impl State {
    /// Starts a guardian process, and returns the cell that will get its exit status.
    fn start_guardian(&mut self, reaper: &Reaper) -> io::Result<Arc<SetOnce<ExitStatus>>> {
        let (input, pipe) = io::pipe()?;
        // A guardian that is stopped must not hold the supervisor up.
        rustix::io::ioctl_fionbio(&pipe, true)?;
        let lock = self.lock.as_ref().map(OwnedFd::try_clone).transpose()?;
        // The guardian never writes. Its standard output only serves to keep the lock open.
        let output = lock.map_or(Stdio::null(), Stdio::from);
        let child = guard_command().stdin(input).stdout(output).spawn()?;
        let id = Pid::from_child(&child);
        self.pipe = Some(pipe);
        for group in &self.groups {
            self.send("watch", group);
        }
        if let Some(deadline) = self.deadline {
            self.send("deadline", deadline.as_millis());
        }
        Ok(reaper.register(id, id))
    }

    fn send(&self, command: &str, number: impl std::fmt::Display) {
        let Some(mut pipe) = self.pipe.as_ref() else {
            return;
        };
        let line = format!("{command} {number}\n");
        if let Err(error) = pipe.write_all(line.as_bytes()) {
            warn_throttled!("the process that guards the program is gone or stuck: {error}");
        }
    }
}

async fn replace_when_killed(
    mut status: Arc<SetOnce<ExitStatus>>,
    state: Weak<Mutex<State>>,
    reaper: Reaper,
) {
    loop {
        status.wait().await;
        match state.upgrade() {
            None => return,
            Some(state) => match state.lock().start_guardian(&reaper) {
                Ok(next) => status = next,
                Err(error) => {
                    warn_throttled!("cannot replace the process that guards the program: {error}")
                }
            },
        }
        sleep(RESTART_DELAY).await;
    }
}

/// The command for `sss-ctl guard` in a new process group. Unless it is given an input, it exits at
/// once.
///
/// `/proc/self/exe` leads to this program even after a package upgrade has replaced its file.
pub(super) fn guard_command() -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("sss-ctl").arg("guard").process_group(0);
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    command
}
