//! Collecting the children of this process, also the orphans that it inherits.
//!
//! Nothing else may wait for a child. Programs are started on the runtime's one thread, so none
//! can be collected before it is known here.

use std::collections::HashMap;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, WaitOptions, getpid, set_child_subreaper, wait};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::SetOnce;

use super::terminal::{Terminal, is_interactive};

/// Clones share what they know.
#[derive(Clone)]
pub(crate) struct Reaper {
    programs: Arc<Mutex<HashMap<Pid, Program>>>,
    pub(super) terminal: Option<Arc<Terminal>>,
}

struct Program {
    group: Pid,
    status: Arc<SetOnce<ExitStatus>>,
    /// Whether job control has stopped it.
    is_stopped: bool,
}

impl Reaper {
    pub(crate) fn start() -> Result<Self> {
        // A handler also undoes a parent's ignoring of SIGCHLD, under which no status is kept.
        let mut changes = signal(SignalKind::child()).context("cannot catch signals")?;
        let mut resumptions =
            signal(SignalKind::from_raw(Signal::CONT.as_raw())).context("cannot catch signals")?;
        // An orphan that nobody collects would keep its group alive, as in a container with no init.
        let _ = set_child_subreaper(Some(getpid()));
        let reaper = Self {
            programs: Arc::default(),
            terminal: Terminal::open().map(Arc::new),
        };
        let own = reaper.clone();
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    _ = changes.recv() => own.collect(),
                    _ = resumptions.recv() => own.resume_stopped(),
                }
            }
        });
        Ok(reaper)
    }

    /// Call it when a Ctrl-C has ended a service. If that had the terminal, nobody else got the signal.
    pub(crate) fn share_interrupt(&self) {
        if let Some(terminal) = &self.terminal
            && is_interactive()
            && terminal.is_ours()
        {
            terminal.interrupt_job();
        }
    }

    /// Where the status of `program` will be.
    pub(super) fn expect(&self, program: Pid, group: Pid) -> Arc<SetOnce<ExitStatus>> {
        let status = Arc::<SetOnce<ExitStatus>>::default();
        let entry = Program {
            group,
            status: status.clone(),
            is_stopped: false,
        };
        self.programs.lock().insert(program, entry);
        status
    }

    fn collect(&self) {
        while let Ok(Some((child, status))) = wait(WaitOptions::NOHANG | WaitOptions::UNTRACED) {
            match status.stopping_signal() {
                Some(signal) => self.note_stop(child, signal),
                None => {
                    if let Some(program) = self.programs.lock().remove(&child) {
                        drop(program.status.set(ExitStatus::from_raw(status.as_raw())));
                    }
                }
            }
        }
    }

    /// The shell knows only this process, so a stop of the program has to become one of its own.
    fn note_stop(&self, child: Pid, signal: i32) {
        let wants_terminal = [Signal::TTIN, Signal::TTOU]
            .map(Signal::as_raw)
            .contains(&signal);
        let Some(terminal) = self
            .terminal
            .as_ref()
            .filter(|_| wants_terminal || signal == Signal::TSTP.as_raw())
        else {
            return;
        };
        let group = {
            let mut programs = self.programs.lock();
            let Some(program) = programs.get_mut(&child) else {
                return;
            };
            program.is_stopped = true;
            program.group
        };
        terminal.take_back_from(group);
        if !wants_terminal || !terminal.is_ours() {
            terminal.suspend_job();
        }
        if terminal.is_ours() {
            self.resume_stopped();
        }
    }

    fn resume_stopped(&self) {
        let Some(terminal) = &self.terminal else {
            return;
        };
        for program in self.programs.lock().values_mut() {
            if std::mem::take(&mut program.is_stopped) {
                terminal.hand_to(program.group);
            }
        }
    }
}
