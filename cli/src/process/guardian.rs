//! Keeping a second process that ends the supervised groups if the supervisor cannot.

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

use super::Reaper;
use super::guard::uptime;

const RESTART_PAUSE: Duration = Duration::from_millis(100);

/// The supervisor's end. Once all clones are dropped, the guardian ends what it still watches.
#[derive(Clone)]
pub(crate) struct Guardian(Arc<Mutex<Orders>>);

/// The pipe to the guardian, and what a new one would have to be told.
#[derive(Default)]
struct Orders {
    pipe: Option<PipeWriter>,
    held: Option<OwnedFd>,
    groups: HashSet<Pid>,
    deadline: Option<Duration>,
}

impl Guardian {
    /// The guardian keeps `held` open until its groups have ended.
    pub(crate) fn start(reaper: &Reaper, held: Option<OwnedFd>) -> Result<Self> {
        let mut orders = Orders {
            held,
            ..Orders::default()
        };
        let status = orders
            .start_guardian(reaper)
            .context("cannot start the process that guards the program")?;
        let orders = Arc::new(Mutex::new(orders));
        tokio::spawn(replace_when_killed(
            status,
            Arc::downgrade(&orders),
            reaper.clone(),
        ));
        Ok(Self(orders))
    }

    pub(super) fn watch(&self, group: Pid) {
        let mut orders = self.0.lock();
        orders.groups.insert(group);
        orders.tell("watch", group);
    }

    pub(super) fn forget(&self, group: Pid) {
        let mut orders = self.0.lock();
        orders.groups.remove(&group);
        orders.tell("forget", group);
    }

    /// Has all groups killed after `time`, unless this is called again before.
    pub(crate) fn kill_after(&self, time: Duration) {
        let deadline = uptime() + time;
        let mut orders = self.0.lock();
        orders.deadline = Some(deadline);
        orders.tell("deadline", deadline.as_millis());
    }
}

impl Orders {
    /// Returns where its exit status will be.
    fn start_guardian(&mut self, reaper: &Reaper) -> io::Result<Arc<SetOnce<ExitStatus>>> {
        let (input, pipe) = io::pipe()?;
        // A guardian that is stopped must not hold the supervisor up.
        rustix::io::ioctl_fionbio(&pipe, true)?;
        let held = self.held.as_ref().map(OwnedFd::try_clone).transpose()?;
        let output = held.map_or(Stdio::null(), Stdio::from);
        let id = Pid::from_child(&own_program().stdin(input).stdout(output).spawn()?);
        self.pipe = Some(pipe);
        for group in &self.groups {
            self.tell("watch", group);
        }
        if let Some(deadline) = self.deadline {
            self.tell("deadline", deadline.as_millis());
        }
        Ok(reaper.expect(id, id))
    }

    fn tell(&self, order: &str, number: impl std::fmt::Display) {
        if let Some(mut pipe) = self.pipe.as_ref()
            && let Err(error) = pipe.write_all(format!("{order} {number}\n").as_bytes())
        {
            warn_throttled!("the process that guards the program is gone or stuck: {error}");
        }
    }
}

async fn replace_when_killed(
    mut status: Arc<SetOnce<ExitStatus>>,
    orders: Weak<Mutex<Orders>>,
    reaper: Reaper,
) {
    loop {
        status.wait().await;
        let start = |orders: Arc<Mutex<Orders>>| orders.lock().start_guardian(&reaper);
        match orders.upgrade().map(start) {
            None => return,
            Some(Ok(next)) => status = next,
            Some(Err(error)) => {
                warn_throttled!("cannot replace the process that guards the program: {error}")
            }
        }
        sleep(RESTART_PAUSE).await;
    }
}

/// A guardian in a group of its own. With no input it ends at once.
///
/// The link still leads to this program after a package has replaced its file.
pub(super) fn own_program() -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("sss-ctl").arg("guard").process_group(0);
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    command
}
