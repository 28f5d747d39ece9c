//! `--port`: a fixed port or a free one, and the placeholder that stands for it.

use std::net::TcpListener;
use std::num::NonZeroU16;
use std::str::FromStr;

use anyhow::{Context, Result};
use sss_net::machine::all_interfaces;

#[derive(Clone, Copy, Debug)]
pub(super) enum Port {
    Fixed(NonZeroU16),
    Auto,
}

impl Port {
    /// Returns the port's number. For `auto` it also returns a listener, which keeps other programs
    /// off that port until it is dropped.
    pub(super) fn reserve(self) -> Result<(u16, Option<TcpListener>)> {
        if let Self::Fixed(port) = self {
            return Ok((port.get(), None));
        }
        let listener =
            TcpListener::bind((all_interfaces(), 0)).context("cannot find a free port")?;
        Ok((listener.local_addr()?.port(), Some(listener)))
    }
}

impl FromStr for Port {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "auto" => Ok(Self::Auto),
            _ => text
                .parse()
                .map(Self::Fixed)
                .or(Err("expected a number from 1 to 65535, or auto")),
        }
    }
}

pub(super) fn substitute_port(text: &str, port: u16) -> String {
    text.replace("{port}", &port.to_string())
}
