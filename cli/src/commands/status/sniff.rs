//! Finding out which wire a port speaks, with no credentials.

use std::fmt;
use std::time::Duration;

use sss_net::{Resolver, connect};
use sss_schemas::request::GET_INFO;
use sss_wire::Location;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use tokio::time::timeout;

/// Only `challenge` speaks first.
const GREETING_TIME: Duration = Duration::from_millis(400);
const WHOLE_TIME: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Spoken {
    Wire(&'static str),
    Tls,
    /// HTTP that is not the `http` wire of this component.
    OtherHttp,
}

impl Spoken {
    pub(super) fn fits(self, wire: &str) -> bool {
        match self {
            Self::Wire(name) => wire == name,
            Self::Tls => wire == "ssl" || wire == "munge",
            Self::OtherHttp => wire == "sssrmap",
        }
    }
}

impl fmt::Display for Spoken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Wire(name) => name,
            Self::Tls => "ssl or munge",
            Self::OtherHttp => "sssrmap, or is an admin port or another web server",
        })
    }
}

/// Each wire answers an HTTP request in a way of its own.
pub(super) async fn wire_at(location: &Location, resolver: &Resolver) -> Option<Spoken> {
    let sniff = async {
        let addresses = resolver
            .resolve(&location.host(), location.port())
            .await
            .ok()?;
        let mut socket = connect(&addresses).await.ok()?;
        let mut start = [0; 16];
        if let Ok(read) = timeout(GREETING_TIME, socket.read_exact(&mut start)).await {
            return (read.is_ok() && start.iter().all(u8::is_ascii_digit))
                .then_some(Spoken::Wire("challenge"));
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
        let length = socket.read(&mut start).await.ok()?;
        recognise(&start[..length])
    };
    timeout(WHOLE_TIME, sniff).await.ok()?
}

fn recognise(answer: &[u8]) -> Option<Spoken> {
    const TLS_ALERT: u8 = 21;
    const FROBBED_BRACKET: u8 = b'<' ^ 42;
    let digits = answer
        .iter()
        .take_while(|byte| byte.is_ascii_digit())
        .count();
    Some(match &answer[digits..] {
        [b' ', b'<', ..] => Spoken::Wire("basic"),
        [b' ', FROBBED_BRACKET, ..] => Spoken::Wire("memfrob"),
        [TLS_ALERT, 3, ..] => Spoken::Tls,
        head if head.starts_with(b"HTTP/") && head.get(8..12) == Some(b" 200") => {
            Spoken::Wire("http")
        }
        head if head.starts_with(b"HTTP/") => Spoken::OtherHttp,
        _ => return None,
    })
}
