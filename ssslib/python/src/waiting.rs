//! Waiting as Python expects it: without the GIL, and open to Ctrl-C.

use std::pin::pin;
use std::time::Duration;

use pyo3::prelude::*;
use ssslib_core::{Failure, Library, Result};

/// How soon a signal is noticed.
const SLICE: Duration = Duration::from_millis(50);

/// Signal handlers run between two slices, outside the runtime, so they may use the library too.
pub(crate) fn wait<T: Send>(
    py: Python<'_>,
    library: &Library,
    work: impl Future<Output = Result<T>> + Send,
) -> PyResult<T> {
    let mut work = pin!(work);
    loop {
        match py.detach(|| {
            library.block_on(async {
                tokio::time::timeout(SLICE, &mut work)
                    .await
                    .ok()
                    .transpose()
            })
        }) {
            Ok(Some(outcome)) => return Ok(outcome),
            Ok(None) => py.check_signals()?,
            Err(failure) => return Err(raise(py, failure)),
        }
    }
}

/// The class in `sss.errors` that is named after the failure's cause.
pub(crate) fn raise(py: Python<'_>, Failure { cause, message }: Failure) -> PyErr {
    let exception = py
        .import("sss.errors")
        .and_then(|errors| errors.getattr(format!("{cause:?}Error"))?.call1((message,)));
    exception.map_or_else(|error| error, PyErr::from_value)
}

/// A `timeout` argument, where `None` sets no limit.
pub(crate) fn time_limit(py: Python<'_>, seconds: Option<f64>) -> PyResult<Duration> {
    let wrong = Failure::argument("the timeout must be 0 or more seconds");
    seconds
        .filter(|seconds| *seconds < 1e9 || seconds.is_nan())
        .map_or(Ok(Duration::MAX), Duration::try_from_secs_f64)
        .map_err(|_| raise(py, wrong))
}
