//! The native module under the Python package `sss`. It deals in plain values, and the package gives them types.

mod events;
mod waiting;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use sss_schemas::{Field, Item};
use sss_wire::internal::default_place;
use sss_wire::{Event, EventFilter, Location, LocationField};
use ssslib_core::Result;

use self::events::Watch;
use self::waiting::{raise, wait};

/// The fields that an item has, by name.
type Fields = HashMap<&'static str, String>;
/// An event's component, msg, data, body and time.
type NewEvent = (String, String, String, Option<String>, Option<String>);

fn fields_of<I: Item>(item: &I) -> Fields {
    I::Field::ALL
        .iter()
        .filter_map(|field| Some((field.name(), item.get(*field)?.into_owned())))
        .collect()
}

#[pyclass(frozen, module = "sss._native")]
struct Library(Arc<ssslib_core::Library>);

#[pymethods]
impl Library {
    #[new]
    fn new(py: Python<'_>, config: Option<PathBuf>) -> PyResult<Self> {
        py.detach(|| ssslib_core::Library::new(config.as_deref()))
            .map(Arc::new)
            .map(Self)
            .map_err(|failure| raise(py, failure))
    }

    fn set_timeout(&self, py: Python<'_>, seconds: f64) -> PyResult<()> {
        self.0
            .set_timeout(seconds)
            .map_err(|failure| raise(py, failure))
    }

    fn register(
        &self,
        py: Python<'_>,
        component: String,
        host: String,
        port: i64,
        wire: String,
    ) -> PyResult<()> {
        wait(py, &self.0, self.0.register(&component, &host, port, &wire))
    }

    fn remove(
        &self,
        py: Python<'_>,
        component: String,
        host: String,
        port: i64,
        wire: String,
    ) -> PyResult<()> {
        wait(py, &self.0, self.0.remove(&component, &host, port, &wire))
    }

    fn client_init(&self, py: Python<'_>, component: String) -> PyResult<String> {
        wait(py, &self.0, self.0.client_init(&component))
    }

    fn server_init(&self, py: Python<'_>, socket: i32) -> PyResult<String> {
        wait(py, &self.0, self.0.server_init(socket))
    }

    fn send(&self, py: Python<'_>, handle: String, message: &[u8]) -> PyResult<()> {
        wait(py, &self.0, self.0.send(&handle, message))
    }

    fn receive(&self, py: Python<'_>, handle: String) -> PyResult<Vec<u8>> {
        wait(py, &self.0, self.0.receive(&handle))
    }

    fn close(&self, py: Python<'_>, handle: String) -> PyResult<()> {
        wait(py, &self.0, self.0.close(&handle))
    }

    fn call(&self, py: Python<'_>, component: String, message: &[u8]) -> PyResult<Vec<u8>> {
        wait(py, &self.0, async {
            self.0
                .limit(self.0.client().call(&component, message))
                .await
        })
        .map(Vec::from)
    }

    fn find(&self, py: Python<'_>, component: String) -> PyResult<Vec<Fields>> {
        let found = wait(py, &self.0, async {
            self.0.limit(self.0.client().find(&component)).await
        })?;
        Ok(found.iter().map(fields_of).collect())
    }

    fn hold(
        &self,
        py: Python<'_>,
        fields: HashMap<String, String>,
        exclusive: bool,
    ) -> PyResult<Lease> {
        let lease = wait(py, &self.0, async {
            let (client, location) = (self.0.client(), self.complete(fields).await?);
            self.0.note_port(&location);
            self.0
                .limit(async {
                    if exclusive {
                        client.hold_exclusive(location).await
                    } else {
                        client.hold(location).await
                    }
                })
                .await
        })?;
        Ok(Lease {
            location: fields_of(lease.location()),
            lease: Some(lease),
            library: self.0.clone(),
        })
    }

    fn publish(&self, py: Python<'_>, events: Vec<NewEvent>) -> PyResult<()> {
        let event = |(component, msg, data, body, time): NewEvent| {
            body.into_iter().fold(
                time.into_iter()
                    .fold(Event::new(component, msg, data), Event::with_time),
                Event::with_body,
            )
        };
        let events: Vec<Event> = events.into_iter().map(event).collect();
        wait(py, &self.0, async {
            self.0.limit(self.0.client().publish_all(&events)).await
        })
    }

    fn watch(
        &self,
        py: Python<'_>,
        values: [Option<String>; 3],
        glob: bool,
        since: String,
    ) -> PyResult<Watch> {
        let setters: [fn(EventFilter, String) -> EventFilter; 3] =
            [EventFilter::component, EventFilter::msg, EventFilter::data];
        let start = if glob {
            EventFilter::all().glob()
        } else {
            EventFilter::all().exact()
        };
        let filter = values
            .into_iter()
            .zip(setters)
            .fold(start, |filter, (value, set)| {
                value.into_iter().fold(filter, set)
            });
        let watch = wait(py, &self.0, async {
            self.0
                .limit(self.0.client().watch(&[filter], since.parse()?))
                .await
        })?;
        Ok(Watch::new(watch, self.0.clone()))
    }
}

impl Library {
    /// A location with the wire and the host that a Rust component would default to.
    async fn complete(&self, mut fields: HashMap<String, String>) -> Result<Location> {
        let (wire, host) = (fields.remove("protocol"), fields.remove("host"));
        let (wire, host) = self
            .0
            .limit(default_place(self.0.client().wires(), wire, host))
            .await?;
        fields.extend([("protocol".into(), wire), ("host".into(), host)]);
        let given = LocationField::ALL
            .iter()
            .filter_map(|field| Some((*field, fields.get(field.name())?.as_str())));
        Ok(Location::from_fields(given)?)
    }
}

#[pyclass(module = "sss._native")]
struct Lease {
    #[pyo3(get)]
    location: Fields,
    lease: Option<sss_wire::Lease>,
    library: Arc<ssslib_core::Library>,
}

#[pymethods]
impl Lease {
    fn release(&mut self, py: Python<'_>) -> PyResult<()> {
        let Some(lease) = self.lease.take() else {
            return Ok(());
        };
        wait(py, &self.library, self.library.limit(lease.release()))
    }
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{Lease, Library, Watch};
}
