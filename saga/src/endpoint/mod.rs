//! The application's handle on an endpoint.

mod channels;
mod exchange;
mod lifecycle;

use std::fmt;
use std::sync::Arc;

use crate::core::{Core, Owner};
use crate::message::{no_attribute, read_only};
use crate::shared::Shared;
use crate::{Cookie, Metric, MetricEvent, MetricEvents, Properties, Result, State};

const ATTRIBUTES: [&str; 6] = [
    "State",
    "Topology",
    "Reliability",
    "Atomicity",
    "Ordering",
    "Correctness",
];

/// One end of a channel for messages. It lives on the tokio runtime on which it opens.
///
/// Clones are the same endpoint. Dropping the last one closes it in the background; call
/// [`Endpoint::close`] to know that all messages arrived.
#[derive(Clone)]
pub struct Endpoint(Arc<Owner>);

impl Endpoint {
    pub(crate) fn new(owner: Owner) -> Self {
        Self(Arc::new(owner))
    }

    #[inline]
    fn core(&self) -> &Arc<Core> {
        &self.0.0
    }

    #[inline]
    pub(crate) fn shared(&self) -> &Shared {
        &self.core().shared
    }
}

/// State, attributes and metrics.
impl Endpoint {
    /// Whether the endpoint is open.
    pub fn state(&self) -> State {
        self.shared().node().state()
    }

    /// The endpoint's properties. Each `Any` is replaced when the first peer connects.
    pub fn properties(&self) -> Properties {
        self.shared().node().properties
    }

    /// While the endpoint serves, the URL to connect to. While it is open as a client, the URL that
    /// its peers know it by. While it is closed, the URL that it was built with.
    pub fn url(&self) -> String {
        let node = self.shared().node();
        match (self.core().resources.lock().listener.as_ref(), node.state()) {
            (Some(listener), _) => listener.url.to_string(),
            (None, State::Open) => node.url.to_string(),
            (None, State::Closed) => self.shared().settings.url.to_string(),
        }
    }

    /// The URLs of the connected endpoints, and in PublishSubscriber of all other members.
    pub fn receivers(&self) -> Result<Vec<String>> {
        let node = self.shared().node();
        node.check_open()?;
        Ok(node.receivers())
    }

    /// The names of the endpoint's attributes.
    pub fn attribute_names(&self) -> impl Iterator<Item = &'static str> + use<> {
        ATTRIBUTES.into_iter()
    }

    /// The state or one of the properties, by name and as text.
    pub fn attribute(&self, name: &str) -> Result<String> {
        let Properties {
            topology,
            reliability,
            atomicity,
            ordering,
            correctness,
        } = self.properties();
        let values: [&dyn ToString; 6] = [
            &self.state(),
            &topology,
            &reliability,
            &atomicity,
            &ordering,
            &correctness,
        ];
        ATTRIBUTES
            .iter()
            .position(|known| *known == name)
            .map(|index| values[index].to_string())
            .ok_or_else(|| no_attribute(name))
    }

    /// Always fails, as SAGA prescribes: all attributes of an endpoint are read-only.
    pub fn set_attribute(&self, name: &str, _value: &str) -> Result<()> {
        Err(if ATTRIBUTES.contains(&name) {
            read_only(name)
        } else {
            no_attribute(name)
        })
    }

    /// The value that a metric had when it last fired. [`Metric::ALL`] lists them.
    pub fn metric(&self, metric: Metric) -> String {
        self.shared().node().metric_values.get(metric).into()
    }

    /// Has `callback` called each time that `metric` fires, for as long as it returns `Ok(true)`.
    ///
    /// Callbacks run one at a time, on a thread of their own. One for [`Metric::Connect`] runs
    /// before the peer is admitted, and refuses it by failing, usually with
    /// [`crate::ErrorKind::AuthorizationFailed`].
    pub fn add_callback(
        &self,
        metric: Metric,
        callback: impl FnMut(&MetricEvent) -> Result<bool> + Send + 'static,
    ) -> Result<Cookie> {
        self.shared().metrics.add_callback(metric, callback)
    }

    /// Removes a callback.
    pub fn remove_callback(&self, cookie: Cookie) -> Result<()> {
        self.shared().metrics.remove_callback(cookie)
    }

    /// Every firing of a metric from now on.
    pub fn metric_events(&self) -> MetricEvents {
        self.shared().metrics.stream()
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint")
            .field("url", &self.url())
            .field("state", &self.state())
            .field("properties", &self.properties())
            .finish()
    }
}
