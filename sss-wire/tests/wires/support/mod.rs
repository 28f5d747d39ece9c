//! What the tests share.

mod clock;
mod munge;
mod outside;
mod raw;
mod relay;
mod site;

use std::time::Duration;

pub(crate) use clock::StoppedClock;
pub(crate) use munge::payload;
pub(crate) use outside::BinaryFraming;
pub(crate) use raw::{Raw, Response};
pub(crate) use relay::trickle;
pub(crate) use site::{Authority, Case, Echo, SECRET, Site, location};
use sss_wire::RefusalKind;

/// How long a test waits for anything. Only a fault reaches it.
pub(crate) const DEADLINE: Duration = Duration::from_secs(45);

pub(crate) async fn within<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, future)
        .await
        .expect("the deadline passed")
}

/// The type of the `<error>` that `reply` must be.
#[track_caller]
pub(crate) fn error_type(reply: &[u8]) -> RefusalKind {
    let text = str::from_utf8(reply).unwrap();
    sss_schemas::reply::refusal(text)
        .unwrap_or_else(|| panic!("{text:.200} is no error"))
        .kind()
        .clone()
}

/// Messages that a framing could mistake for its own marks.
pub(crate) fn awkward_messages() -> Vec<Vec<u8>> {
    let texts = [
        "<a/>",
        "",
        " ",
        "\0",
        "\r\n\r\n",
        "0\r\n",
        "5 hello",
        "*",
        "é节🛰",
        "POST / HTTP/1.0\r\n\r\n",
        "",
    ];
    texts
        .map(Vec::from)
        .into_iter()
        .chain([(0..=255).collect()])
        .collect()
}
