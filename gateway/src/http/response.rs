//! Replies, with the headers that every one has.

use std::convert::Infallible;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::StatusCode;
use hyper::body::Frame;
use hyper::header::{self, HeaderName, HeaderValue};
use serde_json::json;

use crate::problem::Problem;

pub(crate) type Response = hyper::Response<UnsyncBoxBody<Bytes, Infallible>>;

/// A browser is not to keep a reply, guess its type, or hand it to a page of another site.
const PROTECTIONS: [(&str, &str); 3] = [
    ("cache-control", "no-store"),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-resource-policy", "same-origin"),
];

pub(crate) fn respond(
    status: StatusCode,
    media_type: &'static str,
    body: impl Into<Bytes>,
) -> Response {
    let body = Full::new(body.into()).boxed_unsync();
    with_head(status, media_type, body)
}

pub(crate) fn respond_with_stream(
    media_type: &'static str,
    parts: impl Stream<Item = Bytes> + Send + 'static,
) -> Response {
    let frames = parts.map(|part| Ok(Frame::data(part)));
    let mut response = with_head(
        StatusCode::OK,
        media_type,
        StreamBody::new(frames).boxed_unsync(),
    );
    // Without this, nginx holds the parts back until its buffer is full.
    add_header(
        &mut response,
        HeaderName::from_static("x-accel-buffering"),
        "no",
    );
    response
}

impl From<Problem> for Response {
    fn from(Problem { status, detail }: Problem) -> Self {
        let body = json!({
            "title": status.canonical_reason(),
            "status": status.as_u16(),
            "detail": detail,
        });
        let mut response = respond(status, "application/problem+json", format!("{body}\n"));
        match status {
            StatusCode::UNAUTHORIZED => {
                // Some clients send a password only after they were asked for one.
                add_header(&mut response, header::WWW_AUTHENTICATE, "Bearer");
                add_header(
                    &mut response,
                    header::WWW_AUTHENTICATE,
                    r#"Basic realm="sss""#,
                );
            }
            StatusCode::SERVICE_UNAVAILABLE => {
                add_header(&mut response, header::RETRY_AFTER, "1");
                // Closing frees a permit, and lets a balancer choose another gateway.
                add_header(&mut response, header::CONNECTION, "close");
            }
            _ => {}
        }
        response
    }
}

fn with_head(
    status: StatusCode,
    media_type: &'static str,
    body: UnsyncBoxBody<Bytes, Infallible>,
) -> Response {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    add_header(&mut response, header::CONTENT_TYPE, media_type);
    for (name, value) in PROTECTIONS {
        add_header(&mut response, HeaderName::from_static(name), value);
    }
    response
}

fn add_header(response: &mut Response, name: HeaderName, value: &'static str) {
    let value = HeaderValue::from_static(value);
    response.headers_mut().append(name, value);
}
