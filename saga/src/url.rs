//! The URLs of endpoints.

use std::fmt;
use std::str::FromStr;

use crate::{Error, ErrorKind, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheme {
    Sss,
    Tcp,
    Udp,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Url {
    /// `sss://NAME`, with `#ID` for one of several peers that serve that name.
    Named { name: String, id: Option<String> },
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

/// The component under which a name is in the directory.
pub(crate) fn component(name: &str) -> String {
    format!("saga/{name}")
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
                let (name, id) = rest
                    .split_once('#')
                    .map_or((rest, None), |(name, id)| (name, Some(id.into())));
                return if name.is_empty() {
                    Err(wrong("has no name"))
                } else {
                    Ok(Self::Named {
                        name: name.into(),
                        id,
                    })
                };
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
        let host = Some(host.trim_matches(['[', ']']))
            .filter(|host| !host.is_empty())
            .unwrap_or("127.0.0.1");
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
