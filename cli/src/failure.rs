//! From an error to a message and an exit status.

use std::io::{self, Write};
use std::process::ExitCode;

use sss_wire::{Error, Refusal};

use crate::output::{note, printable};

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
    /// The reader of the output has had enough, as `head` does. That is no fault.
    #[error("the output was closed")]
    OutputClosed,
    /// The program under `run` has ended with this status, and has said why itself.
    #[error("the program ended with status {0}")]
    Program(u8),
}

impl Failure {
    /// For an argument that was refused before anything was sent.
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

/// Passes over a closed output, for a command that has more to do or to report.
pub(crate) fn even_if_unread(printed: anyhow::Result<()>) -> anyhow::Result<()> {
    printed.or_else(|error| {
        if matches!(error.downcast_ref(), Some(Failure::OutputClosed)) {
            Ok(())
        } else {
            Err(error)
        }
    })
}

pub(crate) fn report(error: &anyhow::Error) -> ExitCode {
    let status = match error.downcast_ref() {
        Some(Failure::OutputClosed) => return ExitCode::SUCCESS,
        Some(Failure::Program(status)) => return (*status).into(),
        Some(Failure::Usage(_)) => WRONG_USAGE,
        _ if is_unreachable(error) => UNREACHABLE,
        _ => FAILED,
    };
    note(format_args!("{error:#}"));
    status.into()
}

/// Prints the parser's complaint, or the help or version that was asked for.
pub(crate) fn report_usage(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() {
        drop(error.print());
        return ExitCode::SUCCESS;
    }
    // The complaint quotes arguments, which a script may have taken from anywhere.
    for line in error.to_string().lines() {
        drop(writeln!(io::stderr(), "{}", printable(line)));
    }
    WRONG_USAGE.into()
}
