//! A client for the HTTP servers in tests.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::DEADLINE;

/// The status and the body of the answer to `request`, which is a method and a path. The status is
/// 0 if none came.
pub fn http(address: SocketAddr, request: &str, body: &str) -> (u16, String) {
    exchange(address, request, &address.to_string(), body).unwrap_or_default()
}

/// Like [`http()`], but with `host` in the `Host` header. An answer must come.
pub fn http_as(address: SocketAddr, request: &str, host: &str) -> (u16, String) {
    exchange(address, request, host, "").unwrap()
}

fn exchange(
    address: SocketAddr,
    request: &str,
    host: &str,
    body: &str,
) -> io::Result<(u16, String)> {
    let mut socket = TcpStream::connect(address)?;
    socket.set_read_timeout(Some(DEADLINE))?;
    // ChromeDriver takes only HTTP/1.1, and others might answer that in chunks.
    let version = if request.contains(" /session") {
        "1.1"
    } else {
        "1.0"
    };
    socket.write_all(
        format!(
            "{request} HTTP/{version}\r\nHost: {host}\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )
        .as_bytes(),
    )?;
    let mut reader = BufReader::new(socket);
    let head: Vec<String> = reader
        .by_ref()
        .lines()
        .map_while(Result::ok)
        .take_while(|line| !line.is_empty())
        .collect();
    let length = head.iter().find_map(|line| {
        line.to_lowercase()
            .strip_prefix("content-length:")?
            .trim()
            .parse()
            .ok()
    });
    let status = head
        .first()
        .and_then(|line| line.get(9..12)?.parse().ok())
        .unwrap_or_default();
    Ok((
        status,
        io::read_to_string(reader.take(length.unwrap_or(u64::MAX)))?,
    ))
}
