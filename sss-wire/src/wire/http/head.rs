//! Parsing the head of an HTTP message: its start line, and the few headers that matter here.

use httparse::{EMPTY_HEADER, Header, Status};

use crate::Refusal;
use crate::wire::framing::malformed;

const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 100;

pub(super) struct Head {
    pub(super) start: Start,
    /// The size of the head in bytes, including the blank line.
    pub(super) length: usize,
    pub(super) minor_version: u8,
    pub(super) content_length: Option<usize>,
    pub(super) chunked: bool,
    pub(super) keep_alive: bool,
    pub(super) expects_continue: bool,
    pub(super) has_origin: bool,
    /// The `charset` parameter of `Content-Type`.
    pub(super) charset: Option<String>,
}

pub(super) enum Start {
    Request { method: Method, path: String },
    Response { status: u16 },
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Method {
    Post,
    Head,
    Other,
}

impl Head {
    /// Parses the request head at the start of `input`, or returns `None` if it is incomplete.
    pub(super) fn request(input: &[u8]) -> Result<Option<Self>, Refusal> {
        // A `basic` message would pass for the start of a request line, whose end would never come.
        if input.first().is_some_and(u8::is_ascii_digit) {
            return Err(malformed(
                "expected an HTTP method, not a number; is this the right wire?",
            ));
        }
        let mut headers = [EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        let Some(length) = length_if_complete(request.parse(window(input)), input)? else {
            return Ok(None);
        };
        let start = Start::Request {
            method: match request.method {
                Some("POST") => Method::Post,
                Some("HEAD") => Method::Head,
                _ => Method::Other,
            },
            path: request.path.unwrap_or_default().into(),
        };
        Self::new(start, length, request.version, request.headers).map(Some)
    }

    /// Like [`Head::request`], for a response.
    pub(super) fn response(input: &[u8]) -> Result<Option<Self>, Refusal> {
        let mut headers = [EMPTY_HEADER; MAX_HEADERS];
        let mut response = httparse::Response::new(&mut headers);
        let Some(length) = length_if_complete(response.parse(window(input)), input)? else {
            return Ok(None);
        };
        let start = Start::Response {
            status: response.code.unwrap_or_default(),
        };
        Self::new(start, length, response.version, response.headers).map(Some)
    }

    fn new(
        start: Start,
        length: usize,
        minor_version: Option<u8>,
        headers: &[Header<'_>],
    ) -> Result<Self, Refusal> {
        let values = |name: &'static str| {
            let named = headers
                .iter()
                .filter(move |header| header.name.eq_ignore_ascii_case(name));
            named
                .flat_map(|header| header.value.split(|byte| b",;".contains(byte)))
                .map(<[u8]>::trim_ascii)
        };
        let has = |name, token: &str| {
            values(name).any(|value| value.eq_ignore_ascii_case(token.as_bytes()))
        };

        let known = |coding: &[u8]| {
            ["", "chunked", "identity"]
                .iter()
                .any(|k| coding.eq_ignore_ascii_case(k.as_bytes()))
        };
        if !values("transfer-encoding").all(known) {
            return Err(malformed(
                "the only Transfer-Encoding that is supported is chunked",
            ));
        }
        let mut lengths = values("content-length").map(parse_length);
        let content_length = lengths.next();
        if content_length
            .is_some_and(|first| first.is_none() || lengths.any(|other| other != first))
        {
            return Err(malformed("Content-Length must be one decimal number"));
        }
        let minor_version = minor_version.unwrap_or_default();
        let chunked = has("transfer-encoding", "chunked");
        // With both headers, a proxy may have seen a different end of the body than we do. Closing
        // afterwards prevents request smuggling.
        let is_ambiguous = chunked && content_length.is_some();
        let charset = values("content-type").find_map(|parameter| {
            let (name, value) = str::from_utf8(parameter).ok()?.split_once('=')?;
            let value = value.trim().trim_matches('"');
            (name.trim().eq_ignore_ascii_case("charset") && !value.is_empty()).then(|| value.into())
        });
        Ok(Self {
            start,
            length,
            minor_version,
            content_length: content_length.flatten(),
            chunked,
            charset,
            keep_alive: !is_ambiguous
                && !has("connection", "close")
                && (minor_version > 0 || has("connection", "keep-alive")),
            expects_continue: minor_version > 0 && has("expect", "100-continue"),
            has_origin: values("origin").next().is_some(),
        })
    }
}

/// Returns the length of the trailer line at the start of `input`. That is 0 if a start line is
/// there instead, and `None` if it is too soon to say.
///
/// A chunked body counts as complete without its closing blank line, so trailers come before the
/// next head.
pub(super) fn trailer_length(input: &[u8]) -> Result<Option<usize>, Refusal> {
    let seen = window(input);
    let length = match memchr::memchr3(b':', b' ', b'\n', seen) {
        Some(at) if seen[at] == b':' => memchr::memchr(b'\n', seen).map(|end| end + 1),
        Some(_) => Some(0),
        None => None,
    };
    if length.is_none() && input.len() >= MAX_HEAD_BYTES {
        Err(too_long())
    } else {
        Ok(length)
    }
}

/// The part of `input` in which a head must end.
fn window(input: &[u8]) -> &[u8] {
    &input[..input.len().min(MAX_HEAD_BYTES)]
}

fn length_if_complete(
    parsed: httparse::Result<usize>,
    input: &[u8],
) -> Result<Option<usize>, Refusal> {
    match parsed {
        Ok(Status::Complete(length)) => Ok(Some(length)),
        Ok(Status::Partial) if input.len() < MAX_HEAD_BYTES => Ok(None),
        Ok(Status::Partial) | Err(httparse::Error::TooManyHeaders) => Err(too_long()),
        Err(error) => Err(malformed(format!(
            "this is not HTTP/1 ({error}); is this the right wire?"
        ))),
    }
}

fn too_long() -> Refusal {
    Refusal::too_large("the HTTP head has more than 16 KiB or 100 headers")
}

fn parse_length(digits: &[u8]) -> Option<usize> {
    let add = |length: usize, byte: &u8| {
        byte.is_ascii_digit().then(|| {
            length
                .saturating_mul(10)
                .saturating_add(usize::from(byte - b'0'))
        })
    };
    digits
        .iter()
        .try_fold(0, add)
        .filter(|_| !digits.is_empty())
}
