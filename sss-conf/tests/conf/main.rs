//! `sss.conf` and the files that it names, through the crate's public API.

#![allow(clippy::unwrap_used)]

mod access;
mod format;
mod mistakes;
mod search;
mod secrets;
mod users;

use sss_conf::{Config, ConfigError};

const PATH: &str = "/etc/sss/sss.conf";

fn parse(bytes: impl AsRef<[u8]>) -> Result<Config, ConfigError> {
    Config::parse(bytes.as_ref(), PATH)
}

/// `text` as editors save it, with each line ending and in each Unicode encoding.
fn as_people_save_it(text: &str) -> Vec<Vec<u8>> {
    let mut files = Vec::new();
    for ending in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let text = [mark, &text.replace('\n', ending)].concat();
            files.extend(
                [u16::to_le_bytes, u16::to_be_bytes]
                    .map(|order| text.encode_utf16().flat_map(order).collect()),
            );
            files.push(text.into_bytes());
        }
    }
    files
}
