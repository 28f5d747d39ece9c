//! Receiving and unpacking a request's body.

use std::io::Read;

use flate2::read::MultiGzDecoder;
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::{HeaderMap, StatusCode, header};
use tokio::time::{Instant, timeout_at};

use super::budget::{Budget, Charge};
use crate::limits::{BODY_TIMEOUT, IDLE_TIMEOUT, MAX_BODY_BYTES, SMALL_BYTES};
use crate::problem::Problem;

const GZIP_MAGIC: &[u8] = b"\x1f\x8b\x08";

/// A whole body, as it arrived.
pub(crate) struct Body {
    bytes: Vec<u8>,
    is_gzip: bool,
    charge: Charge,
}

impl Body {
    pub(crate) async fn receive(
        headers: &HeaderMap,
        mut incoming: Incoming,
        budget: &Budget,
    ) -> Result<Self, Problem> {
        let says_gzip = says_gzip(headers)?;
        if incoming.size_hint().lower() > MAX_BODY_BYTES as u64 {
            return Err(too_large());
        }
        let deadline = Instant::now() + BODY_TIMEOUT;
        let mut bytes = Vec::new();
        let mut charge = budget.charge();
        loop {
            let next = timeout_at(
                deadline.min(Instant::now() + IDLE_TIMEOUT),
                incoming.frame(),
            );
            let Some(frame) = next.await.map_err(|_| too_slow())? else {
                break;
            };
            let frame = frame.map_err(|_| Problem::bad_request("the body is cut short"))?;
            let data = frame.into_data().unwrap_or_default();
            if bytes.len() + data.len() > MAX_BODY_BYTES {
                return Err(too_large());
            }
            charge.grow_to(bytes.len() + data.len())?;
            bytes.extend_from_slice(&data);
        }
        // The body of a binary CloudEvent may be any file, and is not ours to unpack.
        let looks_gzip = bytes.starts_with(GZIP_MAGIC) && !headers.contains_key("ce-specversion");
        Ok(Self {
            is_gzip: says_gzip || looks_gzip,
            bytes,
            charge,
        })
    }

    /// Whether reading it takes no time to speak of.
    pub(crate) fn is_small(&self) -> bool {
        !self.is_gzip && self.bytes.len() <= SMALL_BYTES
    }

    /// Its content, and the charge to keep for as long as anything made from that is kept.
    pub(crate) fn unpack(mut self) -> Result<(Vec<u8>, Charge), Problem> {
        if !self.is_gzip {
            return Ok((self.bytes, self.charge));
        }
        let mut content = Vec::new();
        MultiGzDecoder::new(&self.bytes[..])
            .take(MAX_BODY_BYTES as u64 + 1)
            .read_to_end(&mut content)
            .map_err(|error| Problem::bad_request(format!("the body is no whole gzip: {error}")))?;
        if content.len() > MAX_BODY_BYTES {
            return Err(too_large());
        }
        self.charge.grow_to(content.len())?;
        Ok((content, self.charge))
    }
}

fn says_gzip(headers: &HeaderMap) -> Result<bool, Problem> {
    let encoding = headers.get(header::CONTENT_ENCODING);
    let encoding = encoding.map(|value| value.as_bytes().to_ascii_lowercase());
    match encoding.as_deref() {
        // Some Java clients put the character set here.
        None | Some(b"" | b"identity" | b"utf-8") => Ok(false),
        Some(b"gzip" | b"x-gzip") => Ok(true),
        Some(_) => Err(Problem::bad_request("the only Content-Encoding is gzip")),
    }
}

fn too_large() -> Problem {
    Problem::too_large("the body has more than 16 MiB; send it in parts")
}

fn too_slow() -> Problem {
    let detail = format!(
        "a body may take {} s, and pause for {} s",
        BODY_TIMEOUT.as_secs(),
        IDLE_TIMEOUT.as_secs()
    );
    Problem::new(StatusCode::REQUEST_TIMEOUT, detail)
}
