//! The `http` and `sssrmap` wires.
//!
//! Heads are read by httparse, the parser under hyper. Bodies are read here, because real SSSRMAP peers end
//! theirs in ways that hyper rightly refuses.

mod body;
mod charset;
mod head;

use std::io::Write;

use bytes::{Bytes, BytesMut};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use tokio::net::TcpStream;

use self::body::Body;
use self::head::{Head, Method, Start};
use super::{Framing, Handshake, Padding, Session, Wire, malformed};
use crate::{EVENT_MANAGER, Location, Refusal, RefusalKind, SERVICE_DIRECTORY};

const ESCAPED_IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'~')
    .remove(b'/');
const OK: &str = "200 OK";
const NOT_ALLOWED: &str = "405 Method Not Allowed";
const GATEWAY_HINT: &str = "this port takes only XML, so send JSON to sss-gateway";

pub(super) enum Http {
    Plain,
    Sssrmap { chunked: bool },
}

impl Wire for Http {
    fn authenticates(&self) -> bool {
        false
    }

    fn connect<'a>(&'a self, socket: TcpStream, location: &'a Location) -> Handshake<'a> {
        let framing = match self {
            Self::Plain => HttpFraming::client(location),
            Self::Sssrmap { chunked } => HttpFraming::sssrmap_client(location, *chunked),
        };
        Box::pin(async { Ok(Session::new(socket, framing)) })
    }

    fn accept<'a>(&'a self, socket: TcpStream, components: &'a [String]) -> Handshake<'a> {
        let mut framing = match self {
            Self::Plain => HttpFraming::server(components),
            Self::Sssrmap { .. } => HttpFraming::sssrmap_server(),
        };
        framing.serves_daemon =
            matches!(components, [only] if [SERVICE_DIRECTORY, EVENT_MANAGER].contains(&&**only));
        Box::pin(async { Ok(Session::new(socket, framing)) })
    }
}

/// The framing of `http` and `sssrmap`.
#[derive(Debug)]
pub struct HttpFraming {
    role: Role,
    /// A daemon takes only XML. Other components may take anything.
    serves_daemon: bool,
    /// The body that is arriving.
    body: Option<Body>,
    /// What its head says of its encoding.
    charset: Option<String>,
    /// The last request was a `HEAD`, whose reply has no body.
    answers_head: bool,
    /// The last reply was a 204, or a 202 with no body.
    had_no_content: bool,
    padding: Padding,
    /// The last body was chunked, so its trailers may still come.
    after_chunks: bool,
    owes_continue: bool,
    closes: bool,
    /// How the next message is written.
    minor_version: u8,
    chunked: bool,
    writing_empty: bool,
    writing_utf8: bool,
    /// How much of the next head has been written ahead of it.
    early_bytes: usize,
}

#[derive(Debug)]
enum Role {
    Client {
        path: String,
        host: String,
        turned_away: bool,
    },
    Server {
        paths: Paths,
        addressee: usize,
        status: &'static str,
    },
}

#[derive(Debug)]
enum Paths {
    Components(Vec<String>),
    Sssrmap,
}

impl HttpFraming {
    /// The client's end of `http`.
    pub fn client(location: &Location) -> Self {
        let path = format!(
            "/{}",
            utf8_percent_encode(location.component(), ESCAPED_IN_PATH)
        );
        Self::new(
            Role::Client {
                path,
                host: location.authority(),
                turned_away: false,
            },
            0,
        )
    }

    /// The client's end of `sssrmap`, as specified or in the `chunked` dialect of real peers.
    #[doc(hidden)]
    pub fn sssrmap_client(location: &Location, chunked: bool) -> Self {
        let path = if chunked { "/SSSRMAP3" } else { "/SSSRMAP" }.into();
        Self {
            chunked,
            ..Self::new(
                Role::Client {
                    path,
                    host: location.authority(),
                    turned_away: false,
                },
                1,
            )
        }
    }

    /// The server's end of `http`, with a path for each of `components`.
    pub fn server(components: &[String]) -> Self {
        Self::new(
            Role::Server {
                paths: Paths::Components(components.to_vec()),
                addressee: 0,
                status: OK,
            },
            0,
        )
    }

    /// The server's end of `sssrmap`.
    #[doc(hidden)]
    pub fn sssrmap_server() -> Self {
        Self::new(
            Role::Server {
                paths: Paths::Sssrmap,
                addressee: 0,
                status: OK,
            },
            1,
        )
    }

    fn new(role: Role, minor_version: u8) -> Self {
        let padding = Padding::default();
        Self {
            role,
            serves_daemon: false,
            body: None,
            charset: None,
            answers_head: false,
            had_no_content: false,
            padding,
            after_chunks: false,
            owes_continue: false,
            closes: false,
            minor_version,
            chunked: false,
            writing_empty: false,
            writing_utf8: false,
            early_bytes: 0,
        }
    }

    fn read(&mut self, input: &mut BytesMut, limit: usize) -> Result<Option<Bytes>, Refusal> {
        loop {
            if let Some(body) = &mut self.body {
                let message = body.read(input, limit)?;
                if message.is_some() {
                    self.after_chunks = body.is_chunked();
                    (self.body, self.padding, self.owes_continue) =
                        (None, Padding::default(), false);
                }
                let Some(message) = message else {
                    return Ok(None);
                };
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
            if let Start::Response { status: 100..200 } = head.start {
                self.padding.skip_bytes(input, head.length)?;
                continue;
            }
            self.admit(&head)?;
            self.body = Some(Body::after(&head));
            self.charset = head.charset;
        }
    }

    /// A sender of JSON reads only the status, and would take the usual 200 for a success.
    fn refuse_json(&mut self, body: &[u8]) -> Result<(), Refusal> {
        match &mut self.role {
            Role::Server { status, .. } if self.serves_daemon && looks_like_json(body) => {
                *status = "415 Unsupported Media Type";
                Err(malformed(GATEWAY_HINT))
            }
            _ => Ok(()),
        }
    }

    /// Checks what a head asks for, and notes how to answer it.
    fn admit(&mut self, head: &Head) -> Result<(), Refusal> {
        self.closes = !head.keep_alive;
        self.answers_head = matches!(
            head.start,
            Start::Request {
                method: Method::Head,
                ..
            }
        );
        self.had_no_content = match head.start {
            Start::Response { status: 204 } => true,
            Start::Response { status: 202 } => head.content_length == Some(0),
            _ => false,
        };
        if let Role::Client { turned_away, .. } = &mut self.role {
            *turned_away = matches!(head.start, Start::Response { status: 400..500 });
        }
        let (
            Role::Server {
                paths,
                addressee,
                status,
            },
            Start::Request { method, path },
        ) = (&mut self.role, &head.start)
        else {
            return match head.start {
                Start::Response { status: 200..300 } => Ok(()),
                Start::Response { status: 413 } => {
                    Err(Refusal::too_large("it answered with HTTP status 413"))
                }
                Start::Response { status } => {
                    Err(malformed(format!("it answered with HTTP status {status}")))
                }
                Start::Request { .. } => Err(malformed("it answered with a request")),
            };
        };
        (self.minor_version, self.chunked, self.owes_continue) = (
            head.minor_version,
            head.chunked && !self.answers_head,
            head.expects_continue,
        );
        let refusal;
        (*status, refusal) = match paths.find(path) {
            _ if head.has_origin => (
                "403 Forbidden",
                Refusal::new(
                    RefusalKind::Forbidden,
                    "a request with an Origin header is refused",
                ),
            ),
            None => {
                let mut message =
                    format!("nothing is served at this path; use {}", paths.example());
                if self.serves_daemon {
                    message = format!("{message}; {GATEWAY_HINT}");
                }
                ("404 Not Found", Refusal::invalid(message))
            }
            Some(_) if *method != Method::Post => (
                NOT_ALLOWED,
                Refusal::invalid("only the method POST is served"),
            ),
            Some(found) => {
                *addressee = found;
                return Ok(());
            }
        };
        Err(refusal)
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
        // Each form has the letter case that its peers write, in case they compare it.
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
        self.read(input, limit).inspect_err(|refusal| {
            self.closes = true;
            if let Role::Server {
                status: status @ OK,
                ..
            } = &mut self.role
            {
                *status = if *refusal.kind() == RefusalKind::TooLarge {
                    "413 Content Too Large"
                } else {
                    "400 Bad Request"
                };
            }
        })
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
        output.drain(start..start + std::mem::take(&mut self.early_bytes));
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
        if std::mem::take(&mut self.owes_continue) {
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

impl Paths {
    fn find(&self, target: &str) -> Option<usize> {
        // A request through a proxy names the whole URL.
        let path = target
            .strip_prefix("http://")
            .map_or(Some(target), |url| url.find('/').map(|at| &url[at..]))?;
        let name = path.split('?').next()?.strip_prefix('/')?;
        match self {
            Self::Sssrmap => matches!(name, "SSSRMAP" | "SSSRMAP3").then_some(0),
            Self::Components(components) => {
                let decoded = percent_decode_str(name).decode_utf8_lossy();
                components
                    .iter()
                    .position(|component| *component == decoded || component == name)
            }
        }
    }

    fn example(&self) -> String {
        match self {
            Self::Sssrmap => "/SSSRMAP".into(),
            Self::Components(components) => format!("/{}", components.join(" or /")),
        }
    }
}

/// An object or an array in any form of Unicode, or anything in gzip. No XML starts like these.
fn looks_like_json(body: &[u8]) -> bool {
    const SPACES_AND_MARKS: &[u8] = b" \t\r\n\0\xef\xbb\xbf\xfe\xff";
    let first = body.iter().find(|byte| !SPACES_AND_MARKS.contains(byte));
    matches!(first, Some(b'{' | b'[')) || body.starts_with(b"\x1f\x8b")
}
