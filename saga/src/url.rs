//! The URLs of endpoints. The scheme of a URL selects the back end.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::{Error, ErrorKind, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheme {
    Sss,
    Tcp,
    Udp,
}

/// A URL that can be served or connected to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Url {
    /// `sss://NAME`, or `sss://NAME#ID` for one of several peers that serve the same name.
    Named { name: String, id: Option<String> },
    /// `tcp://HOST:PORT` or `udp://HOST:PORT`.
    Socket {
        scheme: Scheme,
        host: String,
        port: u16,
    },
}

impl Url {
    pub(crate) fn scheme(&self) -> Scheme {
        match self {
            Self::Named { .. } => Scheme::Sss,
            Self::Socket { scheme, .. } => *scheme,
        }
    }
}

impl FromStr for Url {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let wrong = |why: &str| {
            Error::new(
                ErrorKind::IncorrectUrl,
                format!("{text:?} {why}; use sss://NAME, tcp://HOST:PORT or udp://HOST:PORT"),
            )
        };
        let (scheme, rest) = if text.is_empty() {
            ("any", "")
        } else {
            text.split_once("://")
                .ok_or_else(|| wrong("has no scheme"))?
        };
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        if rest.len() > 255 || rest.contains(|c: char| c.is_control() || c.is_whitespace()) {
            return Err(wrong(
                "is too long, or has white space or a control character",
            ));
        }
        let scheme = match scheme.to_ascii_lowercase().as_str() {
            "sss" => {
                let (name, id) = match rest.split_once('#') {
                    Some((name, id)) => (name, Some(id.into())),
                    None => (rest, None),
                };
                if name.is_empty() {
                    return Err(wrong("has no name"));
                }
                return Ok(Self::Named {
                    name: name.into(),
                    id,
                });
            }
            "tcp" | "any" => Scheme::Tcp,
            "udp" => Scheme::Udp,
            "saga" => return Err(wrong("names an endpoint that does not serve")),
            _ => return Err(wrong("has an unknown scheme")),
        };
        let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
            Some((host, port)) => (
                host,
                port.parse()
                    .map_err(|_| wrong("has a port that is no number up to 65535"))?,
            ),
            None => (rest, 0),
        };
        if host.contains('/') {
            return Err(wrong("has a path"));
        }
        let host = match host.trim_matches(['[', ']']) {
            "" => "127.0.0.1",
            host => host,
        };
        Ok(Self::Socket {
            scheme,
            host: host.to_lowercase(),
            port,
        })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Named { name, id: None } => write!(f, "sss://{name}"),
            Self::Named { name, id: Some(id) } => write!(f, "sss://{name}#{id}"),
            Self::Socket { scheme, host, port } => {
                let scheme = if *scheme == Scheme::Udp { "udp" } else { "tcp" };
                if host.contains(':') {
                    write!(f, "{scheme}://[{host}]:{port}")
                } else {
                    write!(f, "{scheme}://{host}:{port}")
                }
            }
        }
    }
}

/// The component under which `sss://NAME` is registered in the directory.
pub(crate) fn component(name: &str) -> String {
    format!("saga/{name}")
}

/// The URL by which peers know an endpoint that does not serve.
pub(crate) fn assigned_url(endpoint_id: u64) -> Arc<str> {
    format!("saga://{endpoint_id:016x}").into()
}

/// The inverse of [`assigned_url`]. It accepts only the exact spelling that that function writes.
pub(crate) fn parse_assigned_url(url: &str) -> Option<u64> {
    let digits = url.strip_prefix("saga://")?;
    let is_digit = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    if digits.len() != 16 || !digits.bytes().all(is_digit) {
        return None;
    }
    u64::from_str_radix(digits, 16).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_assigned_url_has_one_spelling() {
        for id in [4, 0xabc, u64::MAX] {
            assert_eq!(parse_assigned_url(&assigned_url(id)), Some(id));
        }
        for url in [
            "saga://abc",
            "saga://0000000000000ABC",
            "saga://+000000000000abc",
            "sss://0000000000000abc",
        ] {
            assert_eq!(parse_assigned_url(url), None, "{url}");
        }
    }
}
