//! The admin port: `/healthz`, `/readyz` and `/metrics`, as the daemons have them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hyper::{Method, StatusCode};
use sss_daemon::{Reading, metrics_text};
use sss_wire::{Client, EVENT_MANAGER, SERVICE_DIRECTORY};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use crate::GATEWAY;
use crate::certificate::Certificate;
use crate::context::Context;
use crate::dns::LiveZone;
use crate::http::{Connections, Handler, Peer, Request, Response, respond};
use crate::metrics::Metrics;
use crate::watched::{Reread, Watched};

const PROBE_TIMEOUT: Duration = Duration::from_secs(2);
/// This port needs no login, so its requests share one probe of the daemons for this long.
const PROBE_INTERVAL: Duration = Duration::from_millis(250);

/// The parts of a running gateway.
pub(crate) struct Parts {
    pub(crate) client: Client,
    pub(crate) metrics: Metrics,
    pub(crate) connections: Connections,
    /// This is `None` unless the gateway serves HTTP or HTTPS.
    pub(crate) api: Option<Arc<Context>>,
    pub(crate) certificate: Option<Arc<Watched<Certificate>>>,
    pub(crate) zone: Option<Arc<LiveZone>>,
    /// Whether the last reload refused the configuration.
    pub(crate) has_refused_config: AtomicBool,
}

pub(crate) struct Admin {
    parts: Arc<Parts>,
    last_probe: Mutex<Option<Probe>>,
}

/// The outcome of asking the daemons whether they answer.
struct Probe {
    at: Instant,
    fault: Option<String>,
}

impl Handler for Admin {
    async fn answer(&self, request: Request, _: &Peer) -> Response {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return text_response(StatusCode::METHOD_NOT_ALLOWED, "this port is read-only");
        }
        match request.uri().path() {
            "/healthz" => text_response(StatusCode::OK, "ok"),
            "/readyz" => match self.fault().await {
                None => text_response(StatusCode::OK, "ready"),
                Some(fault) => text_response(StatusCode::SERVICE_UNAVAILABLE, &fault),
            },
            "/metrics" => {
                let readings = self.readings(self.fault().await.is_none());
                match metrics_text(GATEWAY, &self.parts.metrics.collectors(), readings) {
                    Ok(text) => respond(StatusCode::OK, prometheus::TEXT_FORMAT, text),
                    Err(error) => {
                        text_response(StatusCode::SERVICE_UNAVAILABLE, &error.to_string())
                    }
                }
            }
            _ => text_response(
                StatusCode::NOT_FOUND,
                "this port has /healthz, /readyz, /metrics",
            ),
        }
    }
}

impl Admin {
    pub(crate) fn new(parts: Arc<Parts>) -> Self {
        Self {
            parts,
            last_probe: Mutex::default(),
        }
    }

    /// Why requests would fail just now, if they would.
    async fn fault(&self) -> Option<String> {
        if let Some(api) = &self.parts.api
            && let Some(fault) = api.tokens.get().fault()
        {
            return Some(fault.into());
        }
        if let Some(certificate) = &self.parts.certificate
            && let Some(fault) = certificate.get().expiry_fault()
        {
            return Some(fault);
        }
        let mut last_probe = self.last_probe.lock().await;
        if let Some(probe) = &*last_probe
            && probe.at.elapsed() < PROBE_INTERVAL
        {
            return probe.fault.clone();
        }
        let fault = self.probe_daemons().await;
        *last_probe = Some(Probe {
            at: Instant::now(),
            fault: fault.clone(),
        });
        fault
    }

    async fn probe_daemons(&self) -> Option<String> {
        let client = self
            .parts
            .client
            .with_patience(Duration::ZERO)
            .with_timeout(PROBE_TIMEOUT);
        let probe = async |daemon| match timeout(2 * PROBE_TIMEOUT, client.get_info(daemon)).await {
            Ok(answer) => answer.err().map(|error| error.to_string()),
            Err(_) => Some(format!("{daemon} does not answer")),
        };
        // DNS does without the event manager.
        if self.parts.api.is_none() {
            return probe(SERVICE_DIRECTORY).await;
        }
        let (directory, events) = tokio::join!(probe(SERVICE_DIRECTORY), probe(EVENT_MANAGER));
        directory.or(events)
    }

    fn readings(&self, is_ready: bool) -> Vec<Reading> {
        let parts = &self.parts;
        let mut has_refused_a_file = parts.has_refused_config.load(Relaxed);
        let mut readings = vec![
            Reading::new(
                "sss_ready",
                "Whether the daemons answer, and its tokens and certificate work.",
                is_ready.into(),
            ),
            Reading::new(
                "sss_connections",
                "Open connections of clients.",
                parts.connections.count() as u64,
            ),
        ];
        if let Some(api) = &parts.api {
            has_refused_a_file |= api.tokens.get().problem().is_some();
            readings.push(Reading::new(
                "sss_gateway_streams",
                "Live streams, and requests that wait for an event.",
                api.feed.readers() as u64,
            ));
        }
        if let Some(certificate) = &parts.certificate {
            let certificate = certificate.get();
            has_refused_a_file |= certificate.problem().is_some();
            readings.push(Reading::new(
                "sss_certificate_expiry_timestamp_seconds",
                "When the certificate for HTTPS, or one in its chain, expires.",
                certificate.expiry,
            ));
        }
        if let Some(zone) = &parts.zone {
            readings.push(Reading::new(
                "sss_gateway_zone_age_seconds",
                "Time since the directory last confirmed the DNS zone.",
                zone.age().as_secs(),
            ));
        }
        readings.push(Reading::new(
            "sss_reload_failed",
            "Whether the configuration, the certificate or a line of the tokens was refused.",
            has_refused_a_file.into(),
        ));
        readings
    }
}

fn text_response(status: StatusCode, text: &str) -> Response {
    respond(status, "text/plain; charset=utf-8", format!("{text}\n"))
}
