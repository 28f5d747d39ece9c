//! Finds out which wire a port speaks, without using any credentials.

use std::fmt;
use std::time::Duration;

use sss_net::{Resolver, connect};
use sss_schemas::request::GET_INFO;
use sss_wire::Location;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

/// How long to wait for the server to speak first, as it does on `challenge`.
const GREETING_TIMEOUT: Duration = Duration::from_millis(400);
const DETECTION_TIMEOUT: Duration = Duration::from_millis(1500);
/// How much of a greeting or an answer is looked at.
const SAMPLE_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Detected {
    Wire(&'static str),
    Tls,
    /// HTTP that is not the `http` wire of this component.
    OtherHttp,
}

impl Detected {
    /// Whether a server of `wire` would answer like this.
    pub(super) fn matches(self, wire: &str) -> bool {
        match self {
            Self::Wire(name) => wire == name,
            Self::Tls => wire == "ssl" || wire == "munge",
            Self::OtherHttp => wire == "sssrmap",
        }
    }
}

impl fmt::Display for Detected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Wire(name) => name,
            Self::Tls => "ssl or munge",
            Self::OtherHttp => "sssrmap, or is an admin port or another web server",
        })
    }
}

/// Waits for a greeting, and then sends an HTTP request, which each wire answers differently.
pub(super) async fn detect_wire(location: &Location, resolver: &Resolver) -> Option<Detected> {
    let detect = async {
        let addresses = resolver
            .resolve(&location.host(), location.port())
            .await
            .ok()?;
        let mut socket = connect(&addresses).await.ok()?;
        let mut greeting = Vec::new();
        let mut start_of_stream = (&mut socket).take(SAMPLE_BYTES as u64);
        let reading = start_of_stream.read_to_end(&mut greeting);
        // What has arrived stays in `greeting` when the time is up.
        let is_silent = timeout(GREETING_TIMEOUT, reading).await.is_err() && greeting.is_empty();
        if !is_silent {
            return recognise_greeting(&greeting);
        }
        let head = format!(
            "POST /{} HTTP/1.0\r\nContent-Type: text/xml\r\nContent-Length: {}",
            location.component(),
            GET_INFO.len()
        );
        socket
            .write_all(format!("{head}\r\n\r\n{GET_INFO}").as_bytes())
            .await
            .ok()?;
        let mut answer = [0; SAMPLE_BYTES];
        let length = socket.read(&mut answer).await.ok()?;
        recognise_answer(&answer[..length])
    };
    timeout(DETECTION_TIMEOUT, detect).await.ok()?
}

fn recognise_greeting(greeting: &[u8]) -> Option<Detected> {
    let is_number = greeting.len() == SAMPLE_BYTES && greeting.iter().all(u8::is_ascii_digit);
    is_number.then_some(Detected::Wire("challenge"))
}

fn recognise_answer(answer: &[u8]) -> Option<Detected> {
    const TLS_ALERT: u8 = 21;
    const MEMFROB_BRACKET: u8 = b'<' ^ 42;
    // `basic` and `memfrob` put a length and a space before the message.
    let digits = answer
        .iter()
        .take_while(|byte| byte.is_ascii_digit())
        .count();
    Some(match &answer[digits..] {
        [b' ', b'<', ..] => Detected::Wire("basic"),
        [b' ', MEMFROB_BRACKET, ..] => Detected::Wire("memfrob"),
        [TLS_ALERT, 3, ..] => Detected::Tls,
        head if head.starts_with(b"HTTP/") && head.get(8..12) == Some(b" 200") => {
            Detected::Wire("http")
        }
        head if head.starts_with(b"HTTP/") => Detected::OtherHttp,
        _ => return None,
    })
}
