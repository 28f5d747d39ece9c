//! A peer that writes and reads each wire's bytes by the protocol's description, with none of the
//! product's code.

use std::io;
use std::sync::Arc;

use md5::{Digest, Md5};
use rustls::ClientConfig;
use sss_wire::Location;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::munge::{EXPORTER_LABEL, own_uid, payload, tunnel_client, tunnel_server};
use super::{Case, SECRET, Site, location, within};

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub(crate) struct Raw {
    case: Case,
    stream: BufReader<Box<dyn Stream>>,
}

pub(crate) struct Response {
    pub(crate) head: String,
    pub(crate) body: Vec<u8>,
}

impl Response {
    pub(crate) fn status(&self) -> u16 {
        self.head[9..12].parse().unwrap()
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.head.lines().filter_map(|line| line.split_once(": "));
        headers
            .find(|(given, _)| given.eq_ignore_ascii_case(name))
            .map(|(_, value)| value)
    }
}

impl Raw {
    fn new(case: Case, stream: impl Stream + 'static) -> Self {
        Self {
            case,
            stream: BufReader::new(Box::new(stream)),
        }
    }

    /// Connects, with no handshake.
    pub(crate) async fn connect(case: Case, port: u16) -> Self {
        let socket = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
        socket.set_nodelay(true).unwrap();
        Self::new(case, socket)
    }

    pub(crate) async fn open(site: &Site, port: u16) -> Self {
        Self::connect(site.case, port).await.handshake(site).await
    }

    /// Runs `script` on each connection to a new port, which is the location of `component`.
    pub(crate) async fn mock<F>(
        case: Case,
        component: &str,
        script: impl Fn(Self) -> F + Send + 'static,
    ) -> Location
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let location = location(
            component,
            &case.wire(),
            listener.local_addr().unwrap().port(),
        );
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                socket.set_nodelay(true).unwrap();
                tokio::spawn(script(Self::new(case, socket)));
            }
        });
        location
    }

    pub(crate) async fn handshake(mut self, site: &Site) -> Self {
        match self.case {
            Case::Challenge => {
                let answer = self.answer_to_challenge().await;
                self.write(answer + "\n").await;
                assert_eq!(self.take(1).await, b"1");
            }
            Case::Ssl => {
                return self
                    .tls(site.tls_client(&rustls::version::TLS13, true))
                    .await
                    .unwrap();
            }
            Case::Munge => {
                let (mut tunnel, binding) = self.open_tunnel().await;
                let uid = own_uid();
                let munged = site.munged();
                let restriction = format!("--restrict-uid={uid}");
                let own = munged.encode(uid, &[&restriction], &payload("caller", &binding));
                tunnel.write_item(b'C', &own).await;
                let (kind, answer) = tunnel.read_item().await;
                assert_eq!(kind, b'C');
                assert_eq!(
                    munged.decode(uid, &answer),
                    (0, payload("server", &binding))
                );
                return tunnel;
            }
            Case::Outside => self.write(SECRET).await,
            _ => {}
        }
        self
    }

    pub(crate) async fn answer_to_challenge(&mut self) -> String {
        let number = self.until(b'\n').await;
        Md5::digest(number + SECRET)
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect()
    }

    pub(crate) async fn tls(self, config: Arc<ClientConfig>) -> io::Result<Self> {
        let stream = within(
            TlsConnector::from(config).connect("127.0.0.1".try_into().unwrap(), self.stream),
        )
        .await?;
        Ok(Self::new(self.case, stream))
    }

    /// The caller's side of the TLS of `munge`, and the keying material.
    pub(crate) async fn open_tunnel(self) -> (Self, [u8; 32]) {
        let connector = TlsConnector::from(tunnel_client());
        let opening = connector.connect("127.0.0.1".try_into().unwrap(), self.stream);
        let stream = within(opening).await.unwrap();
        let (_, tls) = stream.get_ref();
        let binding = tls.export_keying_material([0; 32], EXPORTER_LABEL, None);
        (Self::new(self.case, stream), binding.unwrap())
    }

    /// The server's side.
    pub(crate) async fn accept_tunnel(self) -> (Self, [u8; 32]) {
        let accepting = TlsAcceptor::from(tunnel_server()).accept(self.stream);
        let stream = within(accepting).await.unwrap();
        let (_, tls) = stream.get_ref();
        let binding = tls.export_keying_material([0; 32], EXPORTER_LABEL, None);
        (Self::new(self.case, stream), binding.unwrap())
    }

    /// One message of the `munge` handshake.
    pub(crate) async fn write_item(&mut self, kind: u8, text: &[u8]) {
        let length = u16::try_from(text.len()).unwrap().to_be_bytes();
        self.write([&[kind], &length[..], text].concat()).await;
    }

    pub(crate) async fn read_item(&mut self) -> (u8, Vec<u8>) {
        let head = self.take(3).await;
        let length = u16::from_be_bytes([head[1], head[2]]);
        (head[0], self.take(length.into()).await)
    }

    /// What comes before a request of `length` bytes to `echo`.
    pub(crate) fn announcement(&self, length: usize) -> Vec<u8> {
        let headers = format!(
            "Connection: Keep-Alive\r\nContent-type: text/xml\r\nContent-length: {length}\r\n\r\n"
        );
        match self.case {
            Case::Http => format!("POST /echo HTTP/1.0\r\n{headers}").into(),
            Case::Sssrmap => format!("POST /SSSRMAP HTTP/1.1\r\n{headers}").into(),
            Case::Chunked => format!(
                "POST /SSSRMAP3 HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n{length:x}\r\n"
            )
            .into(),
            Case::Outside => u32::try_from(length).unwrap().to_be_bytes().into(),
            _ => format!("{length} ").into(),
        }
    }

    /// A whole request to `echo`. On the wires without HTTP it is also a whole reply.
    pub(crate) fn frame(&self, message: impl AsRef<[u8]>) -> Vec<u8> {
        let message = message.as_ref();
        let ending = if self.case == Case::Chunked && !message.is_empty() {
            "0\r\n"
        } else {
            ""
        };
        [
            self.announcement(message.len()),
            self.masked(message),
            ending.into(),
        ]
        .concat()
    }

    pub(crate) async fn send(&mut self, message: impl AsRef<[u8]>) {
        self.write(self.frame(message)).await;
    }

    pub(crate) async fn receive(&mut self) -> Vec<u8> {
        let length = match self.case {
            Case::Http | Case::Sssrmap | Case::Chunked => return self.http().await.body,
            Case::Outside => within(self.stream.read_u32()).await.unwrap() as usize,
            _ => self.until(b' ').await.parse().unwrap(),
        };
        let message = self.take(length).await;
        self.masked(&message)
    }

    pub(crate) async fn call(&mut self, message: impl AsRef<[u8]>) -> Vec<u8> {
        self.send(message).await;
        self.receive().await
    }

    /// An HTTP message. If it is chunked, it must be one chunk with the standard ending.
    pub(crate) async fn http(&mut self) -> Response {
        let mut message = Response {
            head: String::new(),
            body: Vec::new(),
        };
        while !message.head.ends_with("\r\n\r\n") {
            message.head += &(self.until(b'\n').await + "\n");
        }
        if message.header("transfer-encoding") == Some("chunked") {
            let size = usize::from_str_radix(self.until(b'\n').await.trim_end(), 16).unwrap();
            message.body = self.take(size).await;
            let ending = if size == 0 { "\r\n" } else { "\r\n0\r\n\r\n" };
            assert_eq!(self.take(ending.len()).await, ending.as_bytes());
        } else if let Some(length) = message.header("content-length") {
            message.body = self.take(length.parse().unwrap()).await;
        }
        message
    }

    pub(crate) async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        within(self.stream.write_all(bytes.as_ref())).await.unwrap();
        within(self.stream.flush()).await.unwrap();
    }

    pub(crate) async fn half_close(&mut self) {
        within(self.stream.shutdown()).await.unwrap();
    }

    pub(crate) async fn take(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        within(self.stream.read_exact(&mut bytes)).await.unwrap();
        bytes
    }

    /// The text before the next `delimiter`.
    pub(crate) async fn until(&mut self, delimiter: u8) -> String {
        let mut bytes = Vec::new();
        within(self.stream.read_until(delimiter, &mut bytes))
            .await
            .unwrap();
        assert_eq!(bytes.pop(), Some(delimiter), "the peer closed");
        String::from_utf8(bytes).unwrap()
    }

    /// Waits until the peer sends more or closes, and returns whether it has sent more.
    pub(crate) async fn has_more(&mut self) -> bool {
        within(self.stream.fill_buf())
            .await
            .is_ok_and(|bytes| !bytes.is_empty())
    }

    /// All that the peer sends before it closes, in whatever way.
    pub(crate) async fn rest(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        drop(within(self.stream.read_to_end(&mut bytes)).await);
        bytes
    }

    fn masked(&self, message: &[u8]) -> Vec<u8> {
        if self.case == Case::Memfrob {
            message.iter().map(|byte| byte ^ 42).collect()
        } else {
            message.into()
        }
    }
}
