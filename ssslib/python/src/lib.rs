//! The native module under the Python package `sss`. It deals in plain values, and the package gives them types.

mod events;
mod lease;
mod waiting;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use sss_schemas::{Field, Item};
use sss_wire::Holding;
use sss_wire::advertise::{Advertiser, LocalService};
use sss_wire::{Event, Location, LocationField, LocationFilter, Maintenance, Paging};
use ssslib_core::Result;

use self::events::{Selection, Watch, filter_of};
use self::lease::Lease;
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

    fn peer_name(&self, py: Python<'_>, handle: String) -> PyResult<String> {
        wait(py, &self.0, self.0.peer_name(&handle))
    }

    fn peer_address(&self, py: Python<'_>, handle: String) -> PyResult<String> {
        wait(py, &self.0, self.0.peer_address(&handle))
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

    fn find_all(&self, py: Python<'_>, component: String) -> PyResult<Vec<Fields>> {
        let filter = [LocationFilter::all()
            .component(component)
            .exact()
            .including_down()];
        let found = wait(py, &self.0, async {
            self.0.limit(self.0.client().get_locations(&filter)).await
        })?;
        Ok(found.iter().map(fields_of).collect())
    }

    fn add_maintenance(
        &self,
        py: Python<'_>,
        host: String,
        component: String,
        reason: String,
    ) -> PyResult<u64> {
        wait(py, &self.0, async {
            let marks = [Maintenance::new(&host, &reason)?.for_component(&component)?];
            self.0.limit(self.0.client().add_maintenance(&marks)).await
        })
    }

    fn get_maintenance(&self, py: Python<'_>) -> PyResult<Vec<Fields>> {
        let marks = wait(py, &self.0, async {
            self.0.limit(self.0.client().get_maintenance()).await
        })?;
        Ok(marks.iter().map(fields_of).collect())
    }

    fn delete_maintenance(
        &self,
        py: Python<'_>,
        host: String,
        component: String,
    ) -> PyResult<Vec<Fields>> {
        let removed = wait(py, &self.0, async {
            self.0
                .limit(self.0.client().delete_maintenance(&[&host], &component))
                .await
        })?;
        Ok(removed.iter().map(fields_of).collect())
    }

    fn hold(
        &self,
        py: Python<'_>,
        fields: HashMap<String, String>,
        exclusive: bool,
        standby: bool,
    ) -> PyResult<Lease> {
        let lease = wait(py, &self.0, async {
            let service = self.describe(fields)?;
            let client = self.0.client();
            match standby {
                true => Ok(client.hold_local(service, Holding::standby()).await?),
                false => {
                    self.0
                        .limit(client.hold_local(service, Holding::of(exclusive)))
                        .await
                }
            }
        })?;
        Ok(Lease::new(lease, self.0.clone()))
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
        selection: Selection,
        since: String,
        latest: bool,
    ) -> PyResult<Watch> {
        let filters = [filter_of(selection)];
        let watch = wait(py, &self.0, async {
            let (client, since) = (self.0.client(), since.parse()?);
            if latest {
                self.0.limit(client.watch_latest(&filters, since)).await
            } else {
                self.0.limit(client.watch(&filters, since)).await
            }
        })?;
        Ok(Watch::new(watch, self.0.clone()))
    }

    /// One page: its events, where the next starts if there is one, and how many are lost.
    fn get_events(
        &self,
        py: Python<'_>,
        selection: Selection,
        span: [Option<String>; 2],
        latest: bool,
    ) -> PyResult<(Vec<Fields>, Option<String>, u64)> {
        const PAGE_EVENTS: u64 = 4096;
        let filters = [filter_of(selection)];
        let page = wait(py, &self.0, async {
            let [since, until] = span.map(|place| place.map(|place| place.parse()).transpose());
            let mut paging = Paging::default().with_limit(PAGE_EVENTS);
            paging.since = since?;
            paging.until = until?;
            paging.latest = latest;
            self.0
                .limit(self.0.client().get_events(&filters, paging))
                .await
        })?;
        let events = page.events.iter().map(fields_of).collect();
        Ok((
            events,
            page.more.then(|| page.cursor.to_string()),
            page.lost,
        ))
    }
}

impl Library {
    /// A service with the wire and the host that a Rust component would default to.
    fn describe(&self, mut fields: HashMap<String, String>) -> Result<LocalService> {
        let client = self.0.client();
        let wire = match fields.remove("protocol") {
            Some(wire) => wire,
            None => client.wires().default_wire()?,
        };
        let advertiser = Advertiser::new(client.wires(), &wire).with_host(fields.remove("host"));
        fields.insert("protocol".into(), wire);
        // The lease lives on the library's runtime, and must not keep the library alive.
        let library = Arc::downgrade(&self.0);
        let mut has_noted_port = false;
        Ok(LocalService::new(advertiser, move |choice| {
            fields.insert("host".into(), choice.host.clone());
            let given = LocationField::ALL
                .iter()
                .filter_map(|field| Some((*field, fields.get(field.name())?.as_str())));
            let location = Location::from_fields(given)?;
            if !has_noted_port && let Some(library) = library.upgrade() {
                library.note_port(&location);
                has_noted_port = true;
            }
            Ok(location)
        }))
    }
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{Lease, Library, Watch};
}
