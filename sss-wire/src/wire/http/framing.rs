//! The framing of `http` and `sssrmap`, for both clients and servers.
//!
//! A server answers in the HTTP version and the transfer encoding of the request. So reading a head
//! also sets how the next message is written.

use std::io::Write;

use bytes::{Bytes, BytesMut};

use super::body::Body;
use super::charset;
use super::head::{self, Head, Method, Start};
use super::paths::{Paths, path_of};
use crate::wire::framing::{Framing, Padding, malformed};
use crate::{Location, Refusal, RefusalKind};

const HTTP_1_0: u8 = 0;
const HTTP_1_1: u8 = 1;
const OK: &str = "200 OK";
const NOT_ALLOWED: &str = "405 Method Not Allowed";
const GATEWAY_HINT: &str = "this port takes only XML, so send JSON to sss-gateway";

/// The framing of `http` and `sssrmap`: each request is the body of a `POST`, and each reply is the
/// body of its response.
#[derive(Debug)]
pub struct HttpFraming {
    role: Role,
    /// Whether this is a daemon's server, which takes only XML. Other components may take anything.
    pub(super) serves_daemon: bool,
    /// Whether the connection closes after the current request has its reply.
    closes: bool,

    // The state of reading.
    /// The body that is arriving, once its head is complete.
    body: Option<Body>,
    /// The charset that the head of that body gave.
    charset: Option<String>,
    padding: Padding,
    /// Whether the last body was chunked, so that its trailers may still come.
    after_chunks: bool,
    /// Whether the client waits for `100 Continue` before it sends the body.
    owes_continue: bool,
    /// Whether the last reply was a 204, or a 202 with no body.
    had_no_content: bool,

    // How the next message is written.
    /// The `x` of `HTTP/1.x`.
    minor_version: u8,
    chunked: bool,
    /// Whether the last request was a `HEAD`, whose reply has no body.
    answers_head: bool,
    writing_empty: bool,
    writing_utf8: bool,
    /// How many bytes of the next head `write_early_byte` has already written.
    early_bytes: usize,
}

#[derive(Debug)]
enum Role {
    Client {
        path: String,
        host: String,
        /// Whether the last response had a status 4xx.
        turned_away: bool,
    },
    Server {
        paths: Paths,
        /// The index of the component that the last request was for.
        addressee: usize,
        /// The status of the next response.
        status: &'static str,
    },
}

impl Role {
    fn client(path: String, location: &Location) -> Self {
        Self::Client {
            path,
            host: location.authority(),
            turned_away: false,
        }
    }

    fn server(paths: Paths) -> Self {
        Self::Server {
            paths,
            addressee: 0,
            status: OK,
        }
    }
}

impl HttpFraming {
    /// The client's end of `http`, which posts to `/COMPONENT` at `location`.
    pub fn client(location: &Location) -> Self {
        Self::new(
            Role::client(path_of(location.component()), location),
            HTTP_1_0,
        )
    }

    /// The client's end of `sssrmap`, either as specified or in the `chunked` dialect of real
    /// peers.
    #[doc(hidden)]
    pub fn sssrmap_client(location: &Location, chunked: bool) -> Self {
        let path = if chunked { "/SSSRMAP3" } else { "/SSSRMAP" };
        Self {
            chunked,
            ..Self::new(Role::client(path.into(), location), HTTP_1_1)
        }
    }

    /// The server's end of `http`, which serves each of `components` at `/COMPONENT`.
    pub fn server(components: &[String]) -> Self {
        Self::new(
            Role::server(Paths::Components(components.to_vec())),
            HTTP_1_0,
        )
    }

    /// The server's end of `sssrmap`.
    #[doc(hidden)]
    pub fn sssrmap_server() -> Self {
        Self::new(Role::server(Paths::Sssrmap), HTTP_1_1)
    }

    fn new(role: Role, minor_version: u8) -> Self {
        Self {
            role,
            serves_daemon: false,
            closes: false,
            body: None,
            charset: None,
            padding: Padding::default(),
            after_chunks: false,
            owes_continue: false,
            had_no_content: false,
            minor_version,
            chunked: false,
            answers_head: false,
            writing_empty: false,
            writing_utf8: false,
            early_bytes: 0,
        }
    }

    fn read(&mut self, input: &mut BytesMut, limit: usize) -> Result<Option<Bytes>, Refusal> {
        loop {
            if let Some(body) = &mut self.body {
                let Some(message) = body.read(input, limit)? else {
                    return Ok(None);
                };
                self.after_chunks = body.is_chunked();
                self.body = None;
                self.padding = Padding::default();
                self.owes_continue = false;
                self.refuse_json(&message)?;
                return charset::apply(self.charset.take(), message).map(Some);
            }
            self.padding.skip(input)?;
            if self.after_chunks {
                match head::trailer_length(input)? {
                    None => return Ok(None),
                    Some(0) => self.after_chunks = false,
                    Some(length) => self.padding.skip_bytes(input, length)?,
                }
                continue;
            }
            let parse = if let Role::Server { .. } = self.role {
                Head::request
            } else {
                Head::response
            };
            let Some(head) = parse(input)? else {
                return Ok(None);
            };
            // An interim response, such as `100 Continue`, is skipped like padding.
            if let Start::Response { status: 100..200 } = head.start {
                self.padding.skip_bytes(input, head.length)?;
                continue;
            }
            self.accept_head(&head)?;
            self.body = Some(Body::after(&head));
            self.charset = head.charset;
        }
    }

    /// Refuses JSON that is sent to a daemon with an HTTP error. Other refusals have status 200,
    /// which a sender of JSON would take for a success.
    fn refuse_json(&mut self, body: &[u8]) -> Result<(), Refusal> {
        match &mut self.role {
            Role::Server { status, .. } if self.serves_daemon && looks_like_json(body) => {
                *status = "415 Unsupported Media Type";
                Err(malformed(GATEWAY_HINT))
            }
            _ => Ok(()),
        }
    }

    /// Checks the head of an incoming message, and notes what it implies for the connection.
    fn accept_head(&mut self, head: &Head) -> Result<(), Refusal> {
        self.closes = !head.keep_alive;
        match &head.start {
            Start::Request { method, path } => self.accept_request(head, *method, path),
            Start::Response { status } => self.accept_response(head, *status),
        }
    }

    fn accept_response(&mut self, head: &Head, status: u16) -> Result<(), Refusal> {
        self.had_no_content = status == 204 || (status == 202 && head.content_length == Some(0));
        if let Role::Client { turned_away, .. } = &mut self.role {
            *turned_away = (400..500).contains(&status);
        }
        match status {
            200..300 => Ok(()),
            413 => Err(Refusal::too_large("it answered with HTTP status 413")),
            _ => Err(malformed(format!("it answered with HTTP status {status}"))),
        }
    }

    fn accept_request(&mut self, head: &Head, method: Method, path: &str) -> Result<(), Refusal> {
        let Role::Server {
            paths,
            addressee,
            status,
        } = &mut self.role
        else {
            return Err(malformed("it answered with a request"));
        };
        self.answers_head = method == Method::Head;
        self.minor_version = head.minor_version;
        self.chunked = head.chunked && !self.answers_head;
        self.owes_continue = head.expects_continue;

        // Browsers send this header, and a web page must not be able to reach the cluster.
        if head.has_origin {
            *status = "403 Forbidden";
            return Err(Refusal::new(
                RefusalKind::Forbidden,
                "a request with an Origin header is refused",
            ));
        }
        let Some(found) = paths.find(path) else {
            let mut message = format!("nothing is served at this path; use {}", paths.example());
            if self.serves_daemon {
                message = format!("{message}; {GATEWAY_HINT}");
            }
            *status = "404 Not Found";
            return Err(Refusal::invalid(message));
        };
        if method != Method::Post {
            *status = NOT_ALLOWED;
            return Err(Refusal::invalid("only the method POST is served"));
        }
        *addressee = found;
        Ok(())
    }

    /// Makes the next message the last, and gives it an error status unless it has one already.
    fn prepare_to_refuse(&mut self, refusal: &Refusal) {
        self.closes = true;
        if let Role::Server { status, .. } = &mut self.role
            && *status == OK
        {
            *status = match refusal.kind() {
                RefusalKind::TooLarge => "413 Content Too Large",
                _ => "400 Bad Request",
            };
        }
    }

    fn write_head(&self, length: usize, output: &mut Vec<u8>) -> std::io::Result<()> {
        let version = self.minor_version;
        match &self.role {
            Role::Client { path, host, .. } => {
                write!(output, "POST {path} HTTP/1.{version}\r\nHost: {host}\r\n")?
            }
            Role::Server {
                status: NOT_ALLOWED,
                ..
            } => write!(output, "HTTP/1.{version} {NOT_ALLOWED}\r\nAllow: POST\r\n")?,
            Role::Server { status, .. } => write!(output, "HTTP/1.{version} {status}\r\n")?,
        }
        write!(
            output,
            "Connection: {}\r\n",
            if self.closes { "close" } else { "Keep-Alive" }
        )?;
        let charset = if self.writing_utf8 {
            "; charset=utf-8"
        } else {
            ""
        };
        // The headers differ in letter case on purpose. Each form is spelt as its peers spell it,
        // in case they compare exactly.
        if self.chunked {
            write!(
                output,
                "Content-Type: text/xml{charset}\r\nTransfer-Encoding: chunked\r\n\r\n{length:X}\r\n"
            )
        } else {
            write!(
                output,
                "Content-type: text/xml{charset}\r\nContent-length: {length}\r\n\r\n"
            )
        }
    }
}

impl Framing for HttpFraming {
    fn decode(&mut self, input: &mut BytesMut, limit: usize) -> Result<Option<Bytes>, Refusal> {
        let outcome = self.read(input, limit);
        if let Err(refusal) = &outcome {
            self.prepare_to_refuse(refusal);
        }
        outcome
    }

    fn preview(&mut self, parts: &mut dyn Iterator<Item = &[u8]>) {
        let is_reply = matches!(self.role, Role::Server { .. });
        self.writing_utf8 = is_reply && charset::is_utf8_beyond_ascii(parts);
    }

    fn begin(&mut self, length: usize, output: &mut Vec<u8>) {
        self.writing_empty = length == 0;
        let start = output.len();
        self.write_head(length, output)
            .expect("writing to a vector cannot fail");
        let already_sent = std::mem::take(&mut self.early_bytes);
        output.drain(start..start + already_sent);
    }

    fn encode(&mut self, part: &[u8], output: &mut Vec<u8>) {
        if !self.answers_head {
            output.extend_from_slice(part);
        }
    }

    fn write_early_byte(&mut self, output: &mut Vec<u8>) {
        if let Some(byte) = b"HTTP/1.".get(self.early_bytes) {
            output.push(*byte);
            self.early_bytes += 1;
        }
    }

    fn end(&mut self, output: &mut Vec<u8>) {
        if self.chunked {
            // An empty message was itself the last chunk.
            output.extend_from_slice(if self.writing_empty {
                b"\r\n"
            } else {
                b"\r\n0\r\n\r\n"
            });
        }
    }

    fn prompt(&mut self, output: &mut Vec<u8>) {
        if self.owes_continue {
            self.owes_continue = false;
            output.extend_from_slice(b"HTTP/1.1 100 Continue\r\n\r\n");
        }
    }

    fn decode_last(&mut self, input: &mut BytesMut) -> Option<Bytes> {
        self.closes = true;
        let body = self.body.take()?.read_last(input)?;
        Some(charset::apply(self.charset.take(), body.clone()).unwrap_or(body))
    }

    fn closes(&self) -> bool {
        self.closes
    }

    fn close_after_next(&mut self) {
        self.closes = true;
    }

    fn turned_away(&self) -> bool {
        matches!(
            self.role,
            Role::Client {
                turned_away: true,
                ..
            }
        )
    }

    fn had_no_content(&self) -> bool {
        self.had_no_content
    }

    fn addressee(&self) -> usize {
        if let Role::Server { addressee, .. } = self.role {
            addressee
        } else {
            0
        }
    }
}

/// Whether `body` starts like a JSON object or array in any Unicode encoding, or like gzip. No XML
/// starts that way.
fn looks_like_json(body: &[u8]) -> bool {
    const SPACES_AND_MARKS: &[u8] = b" \t\r\n\0\xef\xbb\xbf\xfe\xff";
    let first = body.iter().find(|byte| !SPACES_AND_MARKS.contains(byte));
    matches!(first, Some(b'{' | b'[')) || body.starts_with(b"\x1f\x8b")
}
