//! What the admin port answers.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::{Method, Request, StatusCode};
use serde_json::json;
use sss_wire::server::Traffic;
use sss_wire::{Error, RefusalKind};

use super::routes::{AdminRequest, Content, Query, Routes};
use crate::Reading;
use crate::instances::Instances;
use crate::reload::Reloader;

type Response = hyper::Response<Full<Bytes>>;

/// Even if a user's text ever got into the page as markup, it could run nothing and load nothing.
const POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:";
const TEXT: &str = "text/plain; charset=utf-8";

/// Answers the requests of the admin port, from these parts of the daemon.
pub(super) struct AdminPort<D: Routes> {
    pub(super) instances: Arc<Instances<D>>,
    pub(super) traffic: Traffic,
    pub(super) reloader: Arc<Reloader>,
    pub(super) memory: D::Memory,
}

impl<D: Routes> AdminPort<D> {
    pub(super) async fn answer(&self, request: Request<Incoming>, is_loopback: bool) -> Response {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            let mut response =
                text_response(StatusCode::METHOD_NOT_ALLOWED, "this port is read-only");
            response
                .headers_mut()
                .insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        let shows_names = ["/api/", "/sd/"]
            .iter()
            .any(|start| request.uri().path().starts_with(start));
        if is_loopback && shows_names && !names_loopback(&request) {
            return text_response(
                StatusCode::FORBIDDEN,
                "this port is on loopback, so ask for it as localhost or by its address",
            );
        }
        let query = Query(request.uri().query().unwrap_or_default());
        self.route(request.uri().path(), query)
            .await
            .unwrap_or_else(|error| match error.refusal_kind() {
                Some(RefusalKind::Invalid | RefusalKind::TooLarge) => {
                    text_response(StatusCode::BAD_REQUEST, &error.to_string())
                }
                _ => text_response(StatusCode::SERVICE_UNAVAILABLE, &error.to_string()),
            })
    }

    async fn route(&self, path: &str, query: Query<'_>) -> Result<Response, Error> {
        let content = match path {
            "/healthz" => return Ok(text_response(StatusCode::OK, "ok")),
            "/readyz" => {
                return Ok(match self.fault() {
                    None => text_response(StatusCode::OK, "ready"),
                    Some(fault) => text_response(StatusCode::SERVICE_UNAVAILABLE, &fault),
                });
            }
            "/metrics" => Some(Content::new(prometheus::TEXT_FORMAT, self.metrics()?)),
            "/api/daemon" => Some(self.describe()),
            _ => {
                let instances = &*self.instances;
                D::route(
                    &self.memory,
                    &AdminRequest {
                        path,
                        query,
                        instances,
                    },
                )
                .await?
            }
        };
        Ok(match content {
            Some(content) => respond(StatusCode::OK, content.media_type, content.body),
            None => {
                let paths = [D::PATHS, &["/healthz", "/readyz", "/metrics"]].concat();
                text_response(
                    StatusCode::NOT_FOUND,
                    &format!("this port has {}", paths.join(", ")),
                )
            }
        })
    }

    /// Why the daemon is not ready, if it is not.
    fn fault(&self) -> Option<String> {
        self.instances
            .fault()
            .or_else(|| self.reloader.certificate_problem())
    }

    fn describe(&self) -> Content {
        let instance = self.instances.current().ok();
        let context = instance.as_ref().map(|instance| &instance.context);
        let description = json!({
            "name": D::NAME,
            "version": env!("CARGO_PKG_VERSION"),
            "fault": self.fault(),
            "role": context.and_then(|context| context.role()),
            "leader": context.and_then(|context| context.leader()),
        });
        Content::json(description.to_string())
    }

    fn metrics(&self) -> Result<String, Error> {
        let instance = self.instances.current().ok();
        let leads = instance
            .as_ref()
            .is_some_and(|instance| instance.context.leads());
        let mut readings = vec![
            Reading::new(
                "sss_leader",
                "Whether it leads its replicas, or has none.",
                leads.into(),
            ),
            Reading::new(
                "sss_ready",
                "Whether changes can be stored, and its certificate works.",
                self.fault().is_none().into(),
            ),
            Reading::new(
                "sss_connections",
                "Open connections of clients.",
                self.traffic.connections() as u64,
            ),
            Reading::new(
                "sss_handshake_failures_total",
                "Connections that failed to authenticate.",
                self.traffic.failed_handshakes(),
            ),
        ];
        let context = &self.instances.context;
        if !context.options.etcd.is_empty() {
            readings.push(Reading::new(
                "sss_etcd_compaction_failures_total",
                "Compactions of etcd's history that etcd refused or did not answer.",
                context.metrics.etcd_compaction_failures.load(Relaxed),
            ));
        }
        readings.extend(
            self.reloader.readings().into_iter().chain(
                instance
                    .into_iter()
                    .flat_map(|instance| instance.daemon.readings()),
            ),
        );
        context
            .metrics
            .to_text(D::NAME, readings)
            .map_err(|error| Error::Local(error.to_string()))
    }
}

/// A web page can point its own name at 127.0.0.1 and so read a port there, but it cannot hide that
/// name.
fn names_loopback(request: &Request<Incoming>) -> bool {
    let Some(host) = request.headers().get(header::HOST) else {
        return true;
    };
    hyper::http::uri::Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
        authority.host().eq_ignore_ascii_case("localhost")
            || authority
                .host()
                .trim_matches(['[', ']'])
                .parse::<IpAddr>()
                .is_ok()
    })
}

fn text_response(status: StatusCode, text: &str) -> Response {
    respond(status, TEXT, format!("{text}\n").into())
}

fn respond(status: StatusCode, kind: &'static str, body: Bytes) -> Response {
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
