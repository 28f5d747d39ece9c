//! A program, with all that it has started.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{
    Pid, Signal, getpgid, kill_process, kill_process_group, test_kill_process_group,
};
use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe;
use tokio::sync::SetOnce;
use tokio::time::{sleep, timeout};

use super::guardian::own_program;
use super::terminal::is_interactive;
use super::{Guardian, Reaper};

const ENDING_PAUSE: Duration = Duration::from_millis(10);
/// A process that waits for a dead file server outlasts SIGKILL, but it will run no more code.
const KILLING_TIME: Duration = Duration::from_secs(5);

/// Starts programs.
#[derive(Clone)]
pub(crate) struct Supervisor {
    pub(crate) reaper: Reaper,
    pub(crate) guardian: Guardian,
}

/// Once its program has ended, dropping it leaves any other processes alone.
pub(crate) struct Group {
    supervisor: Supervisor,
    id: Pid,
    program: Pid,
    status: Arc<SetOnce<ExitStatus>>,
    pub(crate) child: Child,
}

impl Supervisor {
    /// `lock` stays taken until the programs have ended, even if this process is killed.
    pub(crate) fn start(lock: Option<OwnedFd>) -> Result<Self> {
        let reaper = Reaper::start()?;
        let guardian = Guardian::start(&reaper, lock)?;
        Ok(Self { reaper, guardian })
    }

    /// Starts a short-lived program, as the leader of its group.
    pub(crate) fn spawn(&self, command: &mut Command) -> io::Result<Group> {
        let child = command.process_group(0).spawn()?;
        Ok(self.adopt(Pid::from_child(&child), child))
    }

    /// The same with `input` on its standard input, which it need not read.
    pub(crate) fn spawn_with_input(&self, command: &mut Command, input: String) -> Result<Group> {
        let mut group = self.spawn(command.stdin(Stdio::piped())).with_context(|| {
            let program = command.get_program().display();
            format!("cannot run {program}, which must be a program and not a shell command, with any interpreter installed")
        })?;
        if let Some(stdin) = group.child.stdin.take() {
            let mut stdin = pipe::Sender::from_owned_fd(stdin.into())?;
            let status = group.status.clone();
            tokio::spawn(async move {
                tokio::select! {
                    _ = stdin.write_all(input.as_bytes()) => {}
                    _ = status.wait() => {}
                }
            });
        }
        Ok(group)
    }

    /// Starts a service, which gets the terminal at once if it is interactive, and else when it needs it.
    ///
    /// Its group is founded by a process that ends at once. So the guardian knows of the group
    /// before the program runs, and the program is no leader, which `setsid` would refuse.
    pub(crate) fn spawn_service(&self, command: &mut Command) -> io::Result<Group> {
        let id = Pid::from_child(&own_program().spawn()?);
        self.guardian.watch(id);
        let child = command.process_group(id.as_raw_nonzero().get()).spawn();
        let group = self.adopt(id, child.inspect_err(|_| self.guardian.forget(id))?);
        if let Some(terminal) = self.reaper.terminal.as_ref().filter(|_| is_interactive()) {
            terminal.hand_to(id);
        }
        Ok(group)
    }

    fn adopt(&self, id: Pid, child: Child) -> Group {
        let program = Pid::from_child(&child);
        self.guardian.watch(program);
        Group {
            supervisor: self.clone(),
            id,
            program,
            status: self.reaper.expect(program, id),
            child,
        }
    }
}

impl Group {
    /// Waits for the program itself.
    pub(crate) async fn status(&self) -> ExitStatus {
        *self.status.wait().await
    }

    /// Waits until no process is left.
    pub(crate) async fn ended(&self) -> ExitStatus {
        let status = self.status().await;
        while self.ids().any(|id| test_kill_process_group(id).is_ok()) {
            sleep(ENDING_PAUSE).await;
        }
        status
    }

    pub(crate) fn signal_program(&self, signal: Signal) {
        if !self.status.initialized() {
            let _ = kill_process(self.program, signal);
        }
    }

    /// A stopped process is continued, so that it can act on the signal.
    pub(crate) fn signal_all(&self, signal: Signal) {
        let has_joined_another =
            getpgid(Some(self.program)).is_ok_and(|its| self.ids().all(|id| id != its));
        if has_joined_another {
            self.signal_program(signal);
        }
        for id in self.ids() {
            let _ = kill_process_group(id, signal);
            let _ = kill_process_group(id, Signal::CONT);
        }
    }

    /// Sends SIGTERM, and after `grace` SIGKILL.
    pub(crate) async fn end(&self, grace: Duration) {
        self.signal_all(Signal::TERM);
        if timeout(grace, self.ended()).await.is_err() {
            self.kill().await;
        }
    }

    pub(crate) async fn kill(&self) {
        self.signal_all(Signal::KILL);
        drop(timeout(KILLING_TIME, self.ended()).await);
    }

    /// Its own, and the one that the program has if it has made itself a leader.
    fn ids(&self) -> impl Iterator<Item = Pid> {
        [self.id]
            .into_iter()
            .chain((self.program != self.id).then_some(self.program))
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        for id in self.ids() {
            // One that is dropped while it runs is left to the guardian.
            if self.status.initialized() {
                self.supervisor.guardian.forget(id);
            }
            if let Some(terminal) = &self.supervisor.reaper.terminal {
                terminal.take_back_from(id);
            }
        }
    }
}
