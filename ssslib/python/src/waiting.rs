//! Waiting as Python expects it: without the GIL, open to Ctrl-C, and with failures as exceptions.

use std::pin::pin;
use std::time::Duration;

use pyo3::prelude::*;
use ssslib_core::{Failure, Library, Result};
use tokio::time::timeout;

const SIGNAL_CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// A timeout of this many seconds or more counts as none.
const MAX_TIMEOUT_SECONDS: f64 = 1e9;

/// Runs `work` without the GIL, and pauses it regularly to let Python handle signals.
///
/// The handlers run outside the runtime, so they may use the library too. If one raises an
/// exception, `work` is cancelled.
pub(crate) fn wait<T: Send>(
    py: Python<'_>,
    library: &Library,
    work: impl Future<Output = Result<T>> + Send,
) -> PyResult<T> {
    let mut work = pin!(work);
    loop {
        let one_interval = async {
            let finished = timeout(SIGNAL_CHECK_INTERVAL, &mut work).await;
            finished.ok().transpose()
        };
        match py.detach(|| library.block_on(one_interval)) {
            Ok(Some(outcome)) => return Ok(outcome),
            Ok(None) => py.check_signals()?,
            Err(failure) => return Err(to_exception(py, failure)),
        }
    }
}

/// Makes an exception of the class in `sss.errors` that is named after the failure's cause.
pub(crate) fn to_exception(py: Python<'_>, Failure { cause, message }: Failure) -> PyErr {
    let exception = py
        .import("sss.errors")
        .and_then(|errors| errors.getattr(format!("{cause:?}Error")))
        .and_then(|class| class.call1((message,)));
    match exception {
        Ok(exception) => PyErr::from_value(exception),
        Err(error) => error,
    }
}

/// Converts a `timeout` argument, in which `None` sets no limit.
pub(crate) fn parse_timeout(py: Python<'_>, seconds: Option<f64>) -> PyResult<Duration> {
    match seconds {
        None => Ok(Duration::MAX),
        Some(seconds) if seconds >= MAX_TIMEOUT_SECONDS => Ok(Duration::MAX),
        Some(seconds) => Duration::try_from_secs_f64(seconds).map_err(|_| {
            to_exception(
                py,
                Failure::argument("the timeout must be 0 or more seconds"),
            )
        }),
    }
}
