//! Turns an error into a message on standard error and an exit status.

use std::io::{self, Write};
use std::process::ExitCode;

use sss_wire::{Error, Refusal};

use crate::output::{OutputClosed, note, printable};

const FAILED: u8 = 1;
const WRONG_USAGE: u8 = 2;
const UNREACHABLE: u8 = 3;

/// The failures that have an exit status of their own.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    /// The command line is wrong, in a way that its parser cannot see.
    #[error("{0}")]
    Usage(String),
    /// A daemon gave no answer.
    #[error("{0}")]
    Unreachable(String),
    /// The program under `run` ended with this status. It has reported its own error.
    #[error("the program ended with status {0}")]
    Program(u8),
}

impl Failure {
    /// A usage error for an argument that was refused before anything was sent.
    pub(crate) fn usage(refusal: Refusal) -> Self {
        Self::Usage(refusal.message().into())
    }
}

/// Whether `error` means that no answer came, and not that the answer was no.
pub(crate) fn is_unreachable(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Failure::Unreachable(_)))
        || matches!(
            error.downcast_ref(),
            Some(Error::Unreachable { .. } | Error::OutcomeUnknown(_))
        )
}

/// Treats a closed output as success, for a command that has more to do or to report.
pub(crate) fn ignore_closed_output(printed: anyhow::Result<()>) -> anyhow::Result<()> {
    match printed {
        Err(error) if error.is::<OutputClosed>() => Ok(()),
        other => other,
    }
}

/// Prints `error`, if it needs a message, and returns its exit status.
pub(crate) fn report(error: &anyhow::Error) -> ExitCode {
    if error.is::<OutputClosed>() {
        return ExitCode::SUCCESS;
    }
    let status = match error.downcast_ref() {
        Some(Failure::Program(status)) => return (*status).into(),
        Some(Failure::Usage(_)) => WRONG_USAGE,
        _ if is_unreachable(error) => UNREACHABLE,
        _ => FAILED,
    };
    note(format_args!("{error:#}"));
    status.into()
}

/// Prints the parser's error, or the help or version that was asked for.
pub(crate) fn report_usage(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() {
        drop(error.print());
        return ExitCode::SUCCESS;
    }
    // The error quotes arguments, which a script may have taken from untrusted input.
    for line in error.to_string().lines() {
        drop(writeln!(io::stderr(), "{}", printable(line)));
    }
    WRONG_USAGE.into()
}
