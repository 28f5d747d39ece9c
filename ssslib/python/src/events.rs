//! Selecting events, and following the log.

use std::sync::Arc;

use pyo3::prelude::*;
use sss_wire::{EventFilter, Received};
use ssslib_core::Library;

use crate::waiting::{time_limit, wait};
use crate::{Fields, fields_of};

/// The component, msg and data to match, and whether those are globs.
pub(crate) type Selection = ([Option<String>; 3], bool);

pub(crate) fn filter_of((values, glob): Selection) -> EventFilter {
    let setters: [fn(EventFilter, String) -> EventFilter; 3] =
        [EventFilter::component, EventFilter::msg, EventFilter::data];
    let start = if glob {
        EventFilter::all().glob()
    } else {
        EventFilter::all().exact()
    };
    values
        .into_iter()
        .zip(setters)
        .fold(start, |filter, (value, set)| {
            value.into_iter().fold(filter, set)
        })
}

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
        let time = time_limit(py, seconds)?;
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
