//! Lends the controlling terminal to a program's group, as a shell does.

use std::fs::File;
use std::io::{self, IsTerminal};

use nix::sys::signal::{SigSet, SigmaskHow};
use rustix::process::{Pid, Signal, getpgrp, kill_current_process_group, kill_process_group};
use rustix::termios::{tcgetpgrp, tcsetpgrp};

pub(super) struct Terminal(File);

impl Terminal {
    /// Returns `None` if there is no controlling terminal, as under a service manager.
    pub(super) fn open() -> Option<Self> {
        File::open("/dev/tty").ok().map(Self)
    }

    /// Whether this process is in the foreground.
    pub(super) fn is_foreground(&self) -> bool {
        tcgetpgrp(&self.0) == Ok(getpgrp())
    }

    /// Puts `group` in the foreground if this process is there, and continues it if it was stopped.
    pub(super) fn hand_to(&self, group: Pid) {
        if self.is_foreground() {
            let _ = tcsetpgrp(&self.0, group);
        }
        let _ = kill_process_group(group, Signal::CONT);
    }

    /// Returns this process to the foreground, if `group` is there.
    pub(super) fn take_back_from(&self, group: Pid) {
        if tcgetpgrp(&self.0) != Ok(group) {
            return;
        }
        // From the background, the call would stop this process unless SIGTTOU is blocked.
        let blocked = SigSet::from(nix::sys::signal::Signal::SIGTTOU);
        let Ok(before) = blocked.thread_swap_mask(SigmaskHow::SIG_BLOCK) else {
            return;
        };
        let _ = tcsetpgrp(&self.0, getpgrp());
        let _ = before.thread_set_mask();
    }

    /// Ends this process and its job as Ctrl-C does, which is what makes a shell leave its loop.
    pub(super) fn interrupt_job(&self) {
        sss_daemon::log::flush();
        let _ = kill_current_process_group(Signal::INT);
        let _ = signal_hook::low_level::emulate_default_handler(Signal::INT.as_raw());
    }

    /// Stops this job as Ctrl-Z does. Returns once the shell continues it, or at once with no
    /// shell.
    pub(super) fn suspend_job(&self) {
        let _ = kill_current_process_group(Signal::TSTP);
    }
}

/// Whether standard input and output are both terminals. In a pipeline they are not, and another
/// program of the same job may need the terminal.
pub(super) fn is_interactive() -> bool {
    io::stdin().is_terminal() && io::stdout().is_terminal()
}
