//! Learning who connects to a server that is going to send.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result};
use saga_message::{Endpoint, Error, ErrorKind, Metric, MetricEvents};

/// The peers of a server as they connect. Once this is dropped, later ones are refused.
pub(super) struct Arrivals {
    events: MetricEvents,
    /// Their addresses by URL, or `None` once it is too late to connect.
    addresses: Arc<Mutex<Option<HashMap<String, String>>>>,
}

impl Arrivals {
    /// Call it before the endpoint serves.
    pub(super) fn watch(endpoint: &Endpoint) -> Result<Self> {
        let addresses = Arc::new(Mutex::new(Some(HashMap::new())));
        let known = addresses.clone();
        endpoint.add_callback(Metric::Connect, move |event| {
            let mut known = known.lock().ok();
            let Some(known) = known.as_deref_mut().and_then(Option::as_mut) else {
                return Err(Error::new(ErrorKind::NoSuccess, "the transfer has begun"));
            };
            let address = event.peer_address().map(|address| address.ip().to_string());
            known.extend(address.map(|address| (event.value.to_string(), address)));
            Ok(true)
        })?;
        Ok(Self {
            events: endpoint.metric_events(),
            addresses,
        })
    }

    /// The URL and the address of the next peer.
    pub(super) async fn next(&mut self) -> Result<(Arc<str>, Option<String>)> {
        loop {
            let event = self
                .events
                .next()
                .await
                .context("the endpoint has closed")??;
            if event.metric == Metric::Connect {
                let known = self.addresses.lock().ok();
                let address = known.and_then(|mut known| known.as_mut()?.remove(&*event.value));
                return Ok((event.value, address));
            }
        }
    }
}

impl Drop for Arrivals {
    fn drop(&mut self) {
        if let Ok(mut addresses) = self.addresses.lock() {
            *addresses = None;
        }
    }
}
