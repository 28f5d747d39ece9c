//! A client of the `challenge` and `basic` wires that shares no code with the product.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

use md5::{Digest, Md5};

use crate::{DEADLINE, Element};

/// The secret of every test cluster.
pub const SECRET: &str = "a secret for tests";

/// One connection with length framing.
#[derive(Debug)]
pub struct Link(BufReader<TcpStream>);

impl Link {
    /// Connects, with no handshake.
    pub fn connect(address: SocketAddr) -> io::Result<Self> {
        let socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(DEADLINE))?;
        socket.set_write_timeout(Some(DEADLINE))?;
        Ok(Self(BufReader::new(socket)))
    }

    /// Answers the server's challenge with [`SECRET`].
    pub fn authenticate(mut self) -> io::Result<Self> {
        let mut number = String::new();
        self.0.read_line(&mut number)?;
        let digest = Md5::digest([number.trim_end(), SECRET].concat());
        self.socket()
            .write_all(format!("{:032x}\n", u128::from_be_bytes(digest.into())).as_bytes())?;
        let mut verdict = [0];
        self.0.read_exact(&mut verdict)?;
        if verdict == *b"1" {
            Ok(self)
        } else {
            Err(io::ErrorKind::PermissionDenied.into())
        }
    }

    /// The socket, for writing bytes as they are.
    pub fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    /// Sends one message.
    pub fn send(&mut self, message: impl AsRef<[u8]>) -> io::Result<()> {
        let message = message.as_ref();
        self.socket()
            .write_all(&[format!("{} ", message.len()).as_bytes(), message].concat())
    }

    /// Receives one message.
    pub fn receive(&mut self) -> io::Result<Vec<u8>> {
        let mut digits = Vec::new();
        self.0.read_until(b' ', &mut digits)?;
        let digits = digits
            .strip_suffix(b" ")
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        let length = String::from_utf8_lossy(digits)
            .parse()
            .map_err(io::Error::other)?;
        let mut message = vec![0; length];
        self.0.read_exact(&mut message)?;
        Ok(message)
    }

    /// Sends a request and reads its reply.
    pub fn try_ask(&mut self, request: impl AsRef<[u8]>) -> io::Result<Element> {
        self.send(request)?;
        self.receive().map(Element::parse)
    }

    /// Sends a request and reads its reply, on a connection that must not fail.
    #[track_caller]
    pub fn ask(&mut self, request: impl AsRef<[u8]>) -> Element {
        self.try_ask(request).unwrap()
    }
}
