//! The class behind Python's `comm_lib` and `Client`.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use sss_schemas::Field;
use sss_wire::advertise::{Advertiser, LocalService};
use sss_wire::{
    Client, Event, Holding, Location, LocationField, LocationFilter, Maintenance, Paging,
};
use ssslib_core::Result;

use crate::events::{NewEvent, Selection, Watch, event_of, filter_of};
use crate::fields::{Fields, fields_of};
use crate::lease::Lease;
use crate::waiting::{to_exception, wait};

const EVENTS_PER_PAGE: u64 = 4096;

#[pyclass(frozen, module = "sss._native")]
pub(crate) struct Library {
    core: Arc<ssslib_core::Library>,
}

#[pymethods]
impl Library {
    #[new]
    fn new(py: Python<'_>, config: Option<PathBuf>) -> PyResult<Self> {
        let created = py.detach(|| ssslib_core::Library::new(config.as_deref()));
        let core = created.map_err(|failure| to_exception(py, failure))?;
        Ok(Self {
            core: Arc::new(core),
        })
    }

    // The calls of the specification, which `comm_lib` uses.

    fn set_timeout(&self, py: Python<'_>, seconds: f64) -> PyResult<()> {
        self.core
            .set_timeout(seconds)
            .map_err(|failure| to_exception(py, failure))
    }

    fn register(
        &self,
        py: Python<'_>,
        component: String,
        host: String,
        port: i64,
        wire: String,
    ) -> PyResult<()> {
        self.wait(py, self.core.register(&component, &host, port, &wire))
    }

    fn remove(
        &self,
        py: Python<'_>,
        component: String,
        host: String,
        port: i64,
        wire: String,
    ) -> PyResult<()> {
        self.wait(py, self.core.remove(&component, &host, port, &wire))
    }

    fn client_init(&self, py: Python<'_>, component: String) -> PyResult<String> {
        self.wait(py, self.core.client_init(&component))
    }

    fn server_init(&self, py: Python<'_>, socket: i32) -> PyResult<String> {
        self.wait(py, self.core.server_init(socket))
    }

    fn peer_name(&self, py: Python<'_>, handle: String) -> PyResult<String> {
        self.wait(py, self.core.peer_name(&handle))
    }

    fn peer_address(&self, py: Python<'_>, handle: String) -> PyResult<String> {
        self.wait(py, self.core.peer_address(&handle))
    }

    fn send(&self, py: Python<'_>, handle: String, message: &[u8]) -> PyResult<()> {
        self.wait(py, self.core.send(&handle, message))
    }

    fn receive(&self, py: Python<'_>, handle: String) -> PyResult<Vec<u8>> {
        self.wait(py, self.core.receive(&handle))
    }

    fn close(&self, py: Python<'_>, handle: String) -> PyResult<()> {
        self.wait(py, self.core.close(&handle))
    }

    // The calls that `Client` adds.

    fn call(&self, py: Python<'_>, component: String, message: &[u8]) -> PyResult<Vec<u8>> {
        let reply = self.request(py, |client| async move {
            client.call(&component, message).await
        })?;
        Ok(reply.into())
    }

    fn find(&self, py: Python<'_>, component: String) -> PyResult<Vec<Fields>> {
        let found = self.request(py, |client| async move { client.find(&component).await })?;
        Ok(found.iter().map(fields_of).collect())
    }

    /// Like `find`, but with the locations that are down.
    fn find_all(&self, py: Python<'_>, component: String) -> PyResult<Vec<Fields>> {
        let filter = LocationFilter::all()
            .component(component)
            .exact()
            .including_down();
        let found = self.request(
            py,
            |client| async move { client.get_locations(&[filter]).await },
        )?;
        Ok(found.iter().map(fields_of).collect())
    }

    fn add_maintenance(
        &self,
        py: Python<'_>,
        host: String,
        component: String,
        reason: String,
    ) -> PyResult<u64> {
        self.wait(py, async {
            let client = self.core.client();
            let marks = [Maintenance::new(&host, &reason)?.for_component(&component)?];
            self.core.limit(client.add_maintenance(&marks)).await
        })
    }

    fn get_maintenance(&self, py: Python<'_>) -> PyResult<Vec<Fields>> {
        let marks = self.request(py, |client| async move { client.get_maintenance().await })?;
        Ok(marks.iter().map(fields_of).collect())
    }

    fn delete_maintenance(
        &self,
        py: Python<'_>,
        host: String,
        component: String,
    ) -> PyResult<Vec<Fields>> {
        let removed = self.request(py, |client| async move {
            client.delete_maintenance(&[&host], &component).await
        })?;
        Ok(removed.iter().map(fields_of).collect())
    }

    /// Registers the location that has these fields, and keeps renewing it.
    fn hold(
        &self,
        py: Python<'_>,
        fields: HashMap<String, String>,
        exclusive: bool,
        standby: bool,
    ) -> PyResult<Lease> {
        let lease = self.wait(py, async {
            let service = self.local_service(fields)?;
            let client = self.core.client();
            if standby {
                // A standby may wait for any length of time, so the timeout does not apply.
                return Ok(client.hold_local(service, Holding::standby()).await?);
            }
            let held = client.hold_local(service, Holding::of(exclusive));
            self.core.limit(held).await
        })?;
        Ok(Lease::new(lease, self.core.clone()))
    }

    fn publish(&self, py: Python<'_>, events: Vec<NewEvent>) -> PyResult<()> {
        let events: Vec<Event> = events.into_iter().map(event_of).collect();
        self.request(
            py,
            |client| async move { client.publish_all(&events).await },
        )
    }

    fn watch(
        &self,
        py: Python<'_>,
        selection: Selection,
        since: String,
        latest: bool,
    ) -> PyResult<Watch> {
        let filters = [filter_of(selection)];
        let watch = self.wait(py, async {
            let client = self.core.client();
            let since = since.parse()?;
            if latest {
                self.core.limit(client.watch_latest(&filters, since)).await
            } else {
                self.core.limit(client.watch(&filters, since)).await
            }
        })?;
        Ok(Watch::new(watch, self.core.clone()))
    }

    /// Reads one page of the events between the two ends of `span`.
    ///
    /// Returns the page's events, the cursor of the next page if there is one, and how many events
    /// are lost.
    fn get_events(
        &self,
        py: Python<'_>,
        selection: Selection,
        span: [Option<String>; 2],
        latest: bool,
    ) -> PyResult<(Vec<Fields>, Option<String>, u64)> {
        let filters = [filter_of(selection)];
        let [since, until] = span;
        let page = self.wait(py, async {
            let client = self.core.client();
            let mut paging = Paging::default().with_limit(EVENTS_PER_PAGE);
            paging.since = since.map(|since| since.parse()).transpose()?;
            paging.until = until.map(|until| until.parse()).transpose()?;
            paging.latest = latest;
            self.core.limit(client.get_events(&filters, paging)).await
        })?;
        let events = page.events.iter().map(fields_of).collect();
        let next_page = page.more.then(|| page.cursor.to_string());
        Ok((events, next_page, page.lost))
    }
}

impl Library {
    fn wait<T: Send>(
        &self,
        py: Python<'_>,
        work: impl Future<Output = Result<T>> + Send,
    ) -> PyResult<T> {
        wait(py, &self.core, work)
    }

    /// Waits for one call of the client, under the library's timeout.
    fn request<T, F>(&self, py: Python<'_>, call: impl FnOnce(Client) -> F + Send) -> PyResult<T>
    where
        T: Send,
        F: Future<Output = Result<T, sss_wire::Error>> + Send,
    {
        // The client is fetched inside the future, which a forked child never runs.
        self.wait(py, async {
            self.core.limit(call(self.core.client())).await
        })
    }

    /// Describes the service that has these fields. Its wire and its host default as a Rust
    /// component's do.
    fn local_service(&self, mut fields: HashMap<String, String>) -> Result<LocalService> {
        let client = self.core.client();
        let wire = match fields.remove("protocol") {
            Some(wire) => wire,
            None => client.wires().default_wire()?,
        };
        let advertiser = Advertiser::new(client.wires(), &wire).with_host(fields.remove("host"));
        fields.insert("protocol".into(), wire);
        // The lease lives on the library's runtime, and must not keep the library alive.
        let library = Arc::downgrade(&self.core);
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
