//! From a listening socket to requests.

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use hyper::StatusCode;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_io_timeout::TimeoutStream;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::connections::{ConnectionPermit, Connections};
use super::response::Response;
use crate::certificate::Certificate;
use crate::limits::{IDLE_TIMEOUT, MAX_HEAD_BYTES, WRITE_TIMEOUT};
use crate::problem::Problem;
use crate::watched::Watched;

/// How long a client may go on sending after the last reply.
const LINGER_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) type Request = hyper::Request<Incoming>;

/// The other end of a connection.
pub(crate) struct Peer {
    pub(crate) address: IpAddr,
    pub(crate) permit: ConnectionPermit,
}

/// The routes of one port.
pub(crate) trait Handler: Send + Sync + 'static {
    fn answer(&self, request: Request, peer: &Peer) -> impl Future<Output = Response> + Send;
}

pub(crate) struct Server<H> {
    pub(crate) handler: H,
    /// With a certificate, the server speaks HTTPS.
    pub(crate) certificate: Option<Arc<Watched<Certificate>>>,
    pub(crate) connections: Connections,
    pub(crate) tasks: TaskTracker,
    pub(crate) stop: CancellationToken,
}

impl<H: Handler> Server<H> {
    /// Accepts connections until it is dropped. Those that are open end after `stop`.
    pub(crate) async fn accept_all(self: Arc<Self>, listener: TcpListener) {
        loop {
            let (socket, permit) = self.connections.accept(&listener).await;
            let server = self.clone();
            let evicted = permit.evicted.clone();
            self.tasks
                .spawn(evicted.run_until_cancelled_owned(async move {
                    if let Err(error) = server.serve_socket(socket, permit).await {
                        tracing::debug!("a connection has failed: {error}");
                    }
                }));
        }
    }

    async fn serve_socket(&self, socket: TcpStream, permit: ConnectionPermit) -> io::Result<()> {
        let address = socket.peer_addr()?.ip().to_canonical();
        let peer = Peer { address, permit };
        let mut socket = TimeoutStream::new(socket);
        socket.set_write_timeout(Some(WRITE_TIMEOUT));
        let socket = Box::pin(socket);
        let Some(certificate) = &self.certificate else {
            return self.serve_stream(socket, &peer).await;
        };
        let handshake = timeout(IDLE_TIMEOUT, certificate.get().acceptor.accept(socket));
        match self.stop.run_until_cancelled(Box::pin(handshake)).await {
            Some(stream) => self.serve_stream(Box::new(stream??), &peer).await,
            None => Ok(()),
        }
    }

    async fn serve_stream(
        &self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin + Send,
        peer: &Peer,
    ) -> io::Result<()> {
        let outcome = self.serve_requests(&mut stream, peer).await;
        // A refusal may come while the client is still sending. Closing now would reset the
        // connection, and the client would never read why.
        let linger = async {
            drop(stream.shutdown().await);
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        let linger = self
            .stop
            .run_until_cancelled(timeout(LINGER_TIMEOUT, linger));
        drop(linger.await);
        outcome.map_err(io::Error::other)
    }

    async fn serve_requests(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send,
        peer: &Peer,
    ) -> hyper::Result<()> {
        let service = service_fn(|request| async move {
            Ok::<_, Infallible>(match check_head(&request) {
                Ok(()) => self.handler.answer(request, peer).await,
                Err(problem) => problem.into(),
            })
        });
        let mut connection = pin!(
            http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(IDLE_TIMEOUT)
                .max_buf_size(MAX_HEAD_BYTES)
                .serve_connection(TokioIo::new(stream), service)
        );
        if let Some(outcome) = self.stop.run_until_cancelled(&mut connection).await {
            return outcome;
        }
        connection.as_mut().graceful_shutdown();
        connection.await
    }
}

/// hyper bounds its buffer, which lets a head of up to twice that size through.
fn check_head(request: &Request) -> Result<(), Problem> {
    let target = request.uri().path_and_query();
    let mut bytes = target.map_or(0, |target| target.as_str().len());
    for (name, value) in request.headers() {
        bytes += name.as_str().len() + value.len();
    }
    if bytes <= MAX_HEAD_BYTES {
        return Ok(());
    }
    let status = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
    Err(Problem::new(
        status,
        "the path and the headers have more than 32 KiB",
    ))
}
