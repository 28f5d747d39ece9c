//! Following the log.

use std::sync::Arc;
use std::time::Duration;

use pyo3::prelude::*;
use sss_wire::Received;
use ssslib_core::{Failure, Library};

use crate::waiting::{raise, wait};
use crate::{Fields, fields_of};

#[pyclass(module = "sss._native")]
pub(crate) struct Watch {
    watch: sss_wire::Watch,
    library: Arc<Library>,
}

impl Watch {
    pub(crate) fn new(watch: sss_wire::Watch, library: Arc<Library>) -> Self {
        Self { watch, library }
    }
}

#[pymethods]
impl Watch {
    /// `None` if nothing comes in time. A gap is raised as `EventsLost`.
    fn next(&mut self, py: Python<'_>, seconds: Option<f64>) -> PyResult<Option<Fields>> {
        let time = seconds
            .filter(|seconds| *seconds < 1e9 || seconds.is_nan())
            .map_or(Ok(Duration::MAX), Duration::try_from_secs_f64);
        let time = time.map_err(|_| {
            raise(
                py,
                Failure::argument("the timeout must be 0 or more seconds"),
            )
        })?;
        let next = async {
            Ok(tokio::time::timeout(time, self.watch.next())
                .await
                .ok()
                .transpose()?)
        };
        match wait(py, &self.library, next)? {
            Some(Received::Event(event)) => Ok(Some(fields_of(&event))),
            Some(Received::Gap(gap)) => Err(PyErr::from_value(
                py.import("sss.errors")?
                    .getattr("EventsLost")?
                    .call1((gap.to_string(), gap.at_most))?,
            )),
            None => Ok(None),
        }
    }

    #[getter]
    fn cursor(&self) -> String {
        self.watch.cursor().to_string()
    }
}
