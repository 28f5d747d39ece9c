//! Events as Python passes them, and following the log.

use std::sync::Arc;

use pyo3::prelude::*;
use sss_wire::{Event, EventFilter, Received};
use ssslib_core::Library;

use crate::fields::{Fields, fields_of};
use crate::waiting::{parse_timeout, wait};

/// An event's component, msg, data, body and time.
pub(crate) type NewEvent = (String, String, String, Option<String>, Option<String>);

pub(crate) fn event_of((component, msg, data, body, time): NewEvent) -> Event {
    let mut event = Event::new(component, msg, data);
    if let Some(time) = time {
        event = event.with_time(time);
    }
    if let Some(body) = body {
        event = event.with_body(body);
    }
    event
}

/// The component, msg and data to match, and whether those are globs.
pub(crate) type Selection = ([Option<String>; 3], bool);

pub(crate) fn filter_of(([component, msg, data], is_glob): Selection) -> EventFilter {
    let mut filter = if is_glob {
        EventFilter::all().glob()
    } else {
        EventFilter::all().exact()
    };
    if let Some(component) = component {
        filter = filter.component(component);
    }
    if let Some(msg) = msg {
        filter = filter.msg(msg);
    }
    if let Some(data) = data {
        filter = filter.data(data);
    }
    filter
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
    /// Waits for the next event, or returns `None` if none comes in time. A gap is raised as
    /// `EventsLost`.
    fn next(&mut self, py: Python<'_>, seconds: Option<f64>) -> PyResult<Option<Fields>> {
        let timeout = parse_timeout(py, seconds)?;
        let next = async {
            match tokio::time::timeout(timeout, self.watch.next()).await {
                Ok(received) => Ok(Some(received?)),
                Err(_) => Ok(None),
            }
        };
        match wait(py, &self.library, next)? {
            Some(Received::Event(event)) => Ok(Some(fields_of(&event))),
            Some(Received::Gap(gap)) => {
                let class = py.import("sss.errors")?.getattr("EventsLost")?;
                let exception = class.call1((gap.to_string(), gap.at_most))?;
                Err(PyErr::from_value(exception))
            }
            None => Ok(None),
        }
    }

    #[getter]
    fn cursor(&self) -> String {
        self.watch.cursor().to_string()
    }
}
