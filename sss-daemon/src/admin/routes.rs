//! What each path of the admin port answers.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::{Method, Request, StatusCode};
use serde_json::{Value, json};
use sss_schemas::Quoted;
use sss_wire::{Client, Error, Refusal, RefusalKind, SERVICE_DIRECTORY};

use super::{Admin, discovery, recent};
use crate::terms::Term;
use crate::{Daemon, Reading};

type Response = hyper::Response<Full<Bytes>>;

/// How long either daemon may take to give the page its data.
const PATIENCE: Duration = Duration::from_secs(15);
/// Should a user's text ever get into the page as markup, it could still run and load nothing.
const POLICY: &str =
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:";
const TEXT: &str = "text/plain; charset=utf-8";
const JSON: &str = "application/json";

impl<D: Daemon> Admin<D> {
    pub(super) async fn answer(&self, request: Request<Incoming>, is_private: bool) -> Response {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            let mut response = line(StatusCode::METHOD_NOT_ALLOWED, "this port is read-only");
            response
                .headers_mut()
                .insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        let shows_names = ["/api/", "/sd/"]
            .iter()
            .any(|start| request.uri().path().starts_with(start));
        if is_private && shows_names && !names_loopback(&request) {
            return line(
                StatusCode::FORBIDDEN,
                "this port is on loopback, so ask for it as localhost or by its address",
            );
        }
        let query = Query(request.uri().query().unwrap_or_default());
        self.route(request.uri().path(), query)
            .await
            .unwrap_or_else(|error| match error.refusal_kind() {
                Some(RefusalKind::Invalid | RefusalKind::TooLarge) => {
                    line(StatusCode::BAD_REQUEST, &error.to_string())
                }
                _ => line(StatusCode::SERVICE_UNAVAILABLE, &error.to_string()),
            })
    }

    async fn route(&self, path: &str, query: Query<'_>) -> Result<Response, Error> {
        let ok = |kind, body: &'static str| respond(StatusCode::OK, kind, body.into());
        let json = |value: Value| respond(StatusCode::OK, JSON, value.to_string().into());
        Ok(match path {
            "/" => ok("text/html; charset=utf-8", include_str!("page/index.html")),
            "/page.css" => ok("text/css; charset=utf-8", include_str!("page/page.css")),
            "/page.js" => ok(
                "text/javascript; charset=utf-8",
                include_str!("page/page.js"),
            ),
            "/healthz" => line(StatusCode::OK, "ok"),
            "/readyz" => match self.terms.fault() {
                None => line(StatusCode::OK, "ready"),
                Some(fault) => line(StatusCode::SERVICE_UNAVAILABLE, &fault),
            },
            "/metrics" => respond(
                StatusCode::OK,
                prometheus::TEXT_FORMAT,
                self.metrics()?.into(),
            ),
            "/sd/prometheus" if D::NAME == SERVICE_DIRECTORY => {
                let term = self.current().await?;
                let targets =
                    discovery::targets(|| term.daemon.locations().unwrap_or_default(), query)
                        .await?;
                respond(StatusCode::OK, JSON, targets.into())
            }
            "/api/daemon" => {
                let (role, leader) = self
                    .terms
                    .now()
                    .map(|term| term.context.describe_role())
                    .unwrap_or_default();
                let (version, fault) = (env!("CARGO_PKG_VERSION"), self.terms.fault());
                json(
                    json!({"name": D::NAME, "version": version, "fault": fault, "role": role, "leader": leader}),
                )
            }
            "/api/locations" => json(
                self.tables
                    .locations(&self.current().await?.daemon, &self.client(), query)
                    .await?,
            ),
            "/api/subscriptions" => json(self.tables.subscriptions(&self.client(), query).await?),
            "/api/events" => {
                let _turn = self.searching.lock().await;
                json(recent::events(&self.client(), query).await?)
            }
            _ => line(
                StatusCode::NOT_FOUND,
                "this port has /, /healthz, /readyz, /metrics, and on the directory /sd/prometheus",
            ),
        })
    }

    async fn current(&self) -> Result<Arc<Term<D>>, Refusal> {
        let term = self.terms.now()?;
        term.context.catch_up().await.map(|()| term)
    }

    fn client(&self) -> Client {
        self.terms.context.client.with_timeout(PATIENCE)
    }

    fn metrics(&self) -> Result<String, Error> {
        let term = self.terms.now().ok();
        let leads = term.as_ref().is_some_and(|term| term.context.leads());
        let mut readings = vec![
            Reading::new(
                "sss_leader",
                "Whether it leads its replicas, or has none.",
                leads.into(),
            ),
            Reading::new(
                "sss_ready",
                "Whether changes can be stored.",
                self.terms.fault().is_none().into(),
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
        readings.extend(
            self.reloads
                .readings()
                .chain(term.into_iter().flat_map(|term| term.daemon.readings())),
        );
        self.terms
            .context
            .metrics
            .to_text(D::NAME, readings)
            .map_err(|error| Error::Local(error.to_string()))
    }
}

/// What follows the `?` of a request.
#[derive(Clone, Copy)]
pub(super) struct Query<'a>(&'a str);

impl Query<'_> {
    /// The values of these parameters. Any other is refused, since a mistyped filter would select everything.
    pub(super) fn read<const N: usize>(
        self,
        names: [&str; N],
    ) -> Result<[Option<String>; N], Refusal> {
        let mut values = [const { None }; N];
        for (name, value) in form_urlencoded::parse(self.0.as_bytes()) {
            let unknown = || {
                Refusal::invalid(format!(
                    "there is no parameter {}; use {}",
                    Quoted(&name),
                    names.join(", ")
                ))
            };
            let place = names
                .iter()
                .position(|known| *known == name)
                .ok_or_else(unknown)?;
            values[place] = Some(value.into_owned()).filter(|value| !value.is_empty());
        }
        Ok(values)
    }
}

/// A web page can point its own name at 127.0.0.1 and so read a port there, but it cannot hide that name.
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

fn line(status: StatusCode, text: &str) -> Response {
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
