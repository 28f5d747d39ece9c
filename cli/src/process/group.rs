//! Starts a program in a process group, and signals, awaits and ends that group.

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

use super::guardian::{Guardian, guard_command};
use super::reaper::Reaper;
use super::terminal::is_interactive;

const EXIT_POLL_INTERVAL: Duration = Duration::from_millis(10);
/// How long to wait after SIGKILL. A process that is stuck on a dead file server outlasts that
/// signal, but it will run no more code.
const KILL_TIMEOUT: Duration = Duration::from_secs(5);

/// Starts programs, and makes each known to the reaper and the guardian.
#[derive(Clone)]
pub(crate) struct Supervisor {
    pub(crate) reaper: Reaper,
    pub(crate) guardian: Guardian,
}

/// A program and all the processes that it has started.
///
/// Dropping a group after its program has ended leaves the other processes alone. If it is dropped
/// earlier, the guardian ends them all when this process exits.
pub(crate) struct Group {
    supervisor: Supervisor,
    group_id: Pid,
    program: Pid,
    status: Arc<SetOnce<ExitStatus>>,
    child: Child,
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
        Ok(self.track(Pid::from_child(&child), child))
    }

    /// Like [`Supervisor::spawn`], with `input` on standard input. The program need not read it.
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

    /// Starts a long-lived program. It gets the terminal at once if this process is interactive,
    /// and otherwise when it first uses the terminal.
    ///
    /// The group's leader is a helper process that exits at once. That way the guardian knows the
    /// group before the program runs, and the program may call `setsid`, which a leader may not.
    pub(crate) fn spawn_service(&self, command: &mut Command) -> io::Result<Group> {
        let group_id = Pid::from_child(&guard_command().spawn()?);
        self.guardian.watch(group_id);
        command.process_group(group_id.as_raw_nonzero().get());
        let child = match command.spawn() {
            Ok(child) => child,
            Err(error) => {
                self.guardian.forget(group_id);
                return Err(error);
            }
        };
        let group = self.track(group_id, child);
        if let Some(terminal) = &self.reaper.terminal
            && is_interactive()
        {
            terminal.hand_to(group_id);
        }
        Ok(group)
    }

    fn track(&self, group_id: Pid, child: Child) -> Group {
        let program = Pid::from_child(&child);
        // The program may make itself the leader of a new group, which then has this id.
        self.guardian.watch(program);
        Group {
            supervisor: self.clone(),
            group_id,
            program,
            status: self.reaper.register(program, group_id),
            child,
        }
    }
}

impl Group {
    /// Waits for the program itself, but not for the processes that it has started.
    pub(crate) async fn status(&self) -> ExitStatus {
        *self.status.wait().await
    }

    /// Waits until no process is left.
    pub(crate) async fn ended(&self) -> ExitStatus {
        let status = self.status().await;
        while self
            .group_ids()
            .any(|group_id| test_kill_process_group(group_id).is_ok())
        {
            sleep(EXIT_POLL_INTERVAL).await;
        }
        status
    }

    pub(crate) fn signal_program(&self, signal: Signal) {
        if !self.status.initialized() {
            let _ = kill_process(self.program, signal);
        }
    }

    /// Signals every process. A stopped one is continued, so that it can act on the signal.
    pub(crate) fn signal_all(&self, signal: Signal) {
        let has_joined_another_group = getpgid(Some(self.program))
            .is_ok_and(|current| self.group_ids().all(|group_id| group_id != current));
        if has_joined_another_group {
            self.signal_program(signal);
        }
        for group_id in self.group_ids() {
            let _ = kill_process_group(group_id, signal);
            let _ = kill_process_group(group_id, Signal::CONT);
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
        drop(timeout(KILL_TIMEOUT, self.ended()).await);
    }

    /// The group that the program started in, and the one that it has if it made itself a leader.
    fn group_ids(&self) -> impl Iterator<Item = Pid> {
        [self.group_id]
            .into_iter()
            .chain((self.program != self.group_id).then_some(self.program))
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        for group_id in self.group_ids() {
            // A program that is still running is left for the guardian to end.
            if self.status.initialized() {
                self.supervisor.guardian.forget(group_id);
            }
            if let Some(terminal) = &self.supervisor.reaper.terminal {
                terminal.take_back_from(group_id);
            }
        }
    }
}
