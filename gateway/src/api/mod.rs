//! The routes under `/v1/`. `openapi.json` describes them, and changes with them.
//!
//! Every route but that description needs a token. Any valid token may read, and the handlers check
//! its rights before they change anything.

mod access;
mod events;
mod locations;
mod posting;
mod query;
mod stream;

use std::sync::Arc;

use hyper::header::{ALLOW, HeaderValue};
use hyper::{Method, StatusCode};
use sss_daemon::log::warn_throttled;

use crate::context::Context;
use crate::http::{Handler, Peer, Request, Response, respond};
use crate::input::Format;
use crate::problem::Problem;

const OPENAPI: &str = include_str!("openapi.json");

pub(crate) struct Api(pub(crate) Arc<Context>);

#[derive(Clone, Copy, PartialEq)]
enum Resource {
    Description,
    Locations,
    Events,
    From(Format),
}

impl Resource {
    fn at(path: &str) -> Option<Self> {
        Some(match path.strip_suffix('/').unwrap_or(path) {
            "/v1/openapi.json" => Self::Description,
            "/v1/locations" => Self::Locations,
            "/v1/events" => Self::Events,
            "/v1/from/alertmanager" => Self::From(Format::Alertmanager),
            "/v1/from/redfish" => Self::From(Format::Redfish),
            "/v1/from/slurm" => Self::From(Format::Slurm),
            _ => return None,
        })
    }

    fn methods(self) -> &'static str {
        match self {
            Self::Description => "GET, HEAD",
            Self::Locations => "GET, HEAD, POST, DELETE",
            Self::Events => "GET, HEAD, POST",
            Self::From(_) => "POST",
        }
    }
}

impl Handler for Api {
    async fn answer(&self, request: Request, peer: &Peer) -> Response {
        let is_post = request.method() == Method::POST;
        let response = self.route(request, peer).await.unwrap_or_else(|problem| {
            // Most senders drop what was refused, and keep the reason to themselves.
            if is_post && problem.status.is_client_error() {
                self.0.metrics.refused_posts.inc();
                let status = problem.status.as_u16();
                warn_throttled!(peer = %peer.address, status, "refused a POST: {}", problem.detail);
            }
            problem.into()
        });
        self.0.metrics.count_request(response.status());
        response
    }
}

impl Api {
    async fn route(&self, request: Request, peer: &Peer) -> Result<Response, Problem> {
        let context = &self.0;
        access::refuse_web_pages(request.headers())?;
        let resource = Resource::at(request.uri().path());
        let method = request.method().clone();
        if resource == Some(Resource::Description) {
            return Ok(match method {
                Method::GET | Method::HEAD => respond(StatusCode::OK, "application/json", OPENAPI),
                _ => wrong_method(Resource::Description),
            });
        }
        let caller = access::authenticate(context, request.headers(), peer).await?;
        let resource = resource.ok_or_else(|| {
            let detail = "nothing is served at this path; /v1/openapi.json lists the routes";
            Problem::new(StatusCode::NOT_FOUND, detail)
        })?;
        match (resource, method) {
            (Resource::Locations, Method::GET | Method::HEAD) => {
                locations::list(context, request).await
            }
            (Resource::Locations, Method::POST) => locations::add(context, &caller, request).await,
            (Resource::Locations, Method::DELETE) => {
                locations::delete(context, &caller, request).await
            }
            (Resource::Events, Method::GET | Method::HEAD) if stream::is_wanted(&request) => {
                stream::open(context, caller, request).await
            }
            (Resource::Events, Method::GET | Method::HEAD) => {
                events::list(context, &caller, request).await
            }
            (Resource::Events, Method::POST) => {
                events::publish(context, &caller, Format::Events, request).await
            }
            (Resource::From(format), Method::POST) => {
                events::publish(context, &caller, format, request).await
            }
            _ => Ok(wrong_method(resource)),
        }
    }
}

fn wrong_method(resource: Resource) -> Response {
    let methods = resource.methods();
    let detail = format!("this path takes only {methods}");
    let mut response = Response::from(Problem::new(StatusCode::METHOD_NOT_ALLOWED, detail));
    let headers = response.headers_mut();
    headers.insert(ALLOW, HeaderValue::from_static(methods));
    response
}
