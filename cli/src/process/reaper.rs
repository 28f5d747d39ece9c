//! Collects the exit statuses of this process's children, and of the orphans that it inherits.
//!
//! Nothing else may wait for a child. Programs are started on the runtime's only thread, so none
//! can be collected before it is registered here.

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

/// A handle on the task that collects children. Clones share that task.
#[derive(Clone)]
pub(crate) struct Reaper {
    programs: Arc<Mutex<HashMap<Pid, Program>>>,
    pub(super) terminal: Option<Arc<Terminal>>,
}

struct Program {
    group: Pid,
    status: Arc<SetOnce<ExitStatus>>,
    /// Whether job control has stopped the program.
    is_stopped: bool,
}

impl Reaper {
    pub(crate) fn start() -> Result<Self> {
        // Installing a handler also undoes an inherited SIG_IGN, under which no status is kept.
        let mut child_signals = signal(SignalKind::child()).context("cannot catch signals")?;
        let mut continue_signals =
            signal(SignalKind::from_raw(Signal::CONT.as_raw())).context("cannot catch signals")?;
        // An orphan that nobody collects would keep its group alive, as in a container with no
        // init.
        let _ = set_child_subreaper(Some(getpid()));
        let reaper = Self {
            programs: Arc::default(),
            terminal: Terminal::open().map(Arc::new),
        };
        let reaper_task = reaper.clone();
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    _ = child_signals.recv() => reaper_task.collect(),
                    _ = continue_signals.recv() => reaper_task.resume_stopped(),
                }
            }
        });
        Ok(reaper)
    }

    /// Repeats a Ctrl-C that has ended a program, for this process and its job. While the program
    /// had the terminal, only its own group got the signal.
    pub(crate) fn propagate_interrupt(&self) {
        if let Some(terminal) = &self.terminal
            && is_interactive()
            && terminal.is_foreground()
        {
            terminal.interrupt_job();
        }
    }

    /// Returns the cell that will get the exit status of `program`.
    pub(super) fn register(&self, program: Pid, group: Pid) -> Arc<SetOnce<ExitStatus>> {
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
            if let Some(signal) = status.stopping_signal() {
                self.handle_stop(child, signal);
                continue;
            }
            let program = self.programs.lock().remove(&child);
            if let Some(program) = program {
                drop(program.status.set(ExitStatus::from_raw(status.as_raw())));
            }
        }
    }

    /// Handles a program that job control has stopped. If it only needs the terminal and this
    /// process has that, it gets it. Otherwise this process stops too, since the shell watches only
    /// this one.
    fn handle_stop(&self, child: Pid, signal: i32) {
        let wants_terminal = [Signal::TTIN, Signal::TTOU]
            .map(Signal::as_raw)
            .contains(&signal);
        if !wants_terminal && signal != Signal::TSTP.as_raw() {
            return;
        }
        let Some(terminal) = &self.terminal else {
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
        if !wants_terminal || !terminal.is_foreground() {
            terminal.suspend_job();
        }
        if terminal.is_foreground() {
            self.resume_stopped();
        }
    }

    fn resume_stopped(&self) {
        let Some(terminal) = &self.terminal else {
            return;
        };
        for program in self.programs.lock().values_mut() {
            if program.is_stopped {
                program.is_stopped = false;
                terminal.hand_to(program.group);
            }
        }
    }
}
