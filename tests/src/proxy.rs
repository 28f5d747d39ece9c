//! A TCP relay whose connections can be cut, damaged and recorded.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::{AbortHandle, JoinSet};

use crate::RUNTIME;

/// Relays each connection to a target. It stops when it is dropped.
#[derive(Debug)]
pub struct Proxy {
    address: SocketAddr,
    connections: Arc<Mutex<JoinSet<()>>>,
    state: Arc<Mutex<ProxyState>>,
    acceptor: AbortHandle,
}

/// What a [`Proxy`] can do at one byte on its way to the target.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProxyFault {
    /// The connection closes.
    Cut,
    /// The byte is changed.
    Flip,
    /// Nothing more passes in that direction, and the connection stays open.
    /// [`Proxy::resume`] ends that.
    Stall,
}

/// What all connections of one proxy share.
#[derive(Debug, Default)]
struct ProxyState {
    pending: VecDeque<PendingFault>,
    /// The bytes that have passed, once a test has asked for a recording.
    recording: Option<Vec<u8>>,
    resumed: Arc<Notify>,
}

#[derive(Debug)]
struct PendingFault {
    /// How many more bytes pass unharmed.
    bytes_before: usize,
    fault: ProxyFault,
}

impl Proxy {
    /// Listens on `address`, and relays to `target`.
    pub fn start(address: SocketAddr, target: SocketAddr) -> Self {
        let _runtime = RUNTIME.enter();
        let listener = std::net::TcpListener::bind(address).unwrap();
        listener.set_nonblocking(true).unwrap();
        let address = listener.local_addr().unwrap();
        let listener = TcpListener::from_std(listener).unwrap();
        let connections = Arc::new(Mutex::new(JoinSet::new()));
        let state = Arc::<Mutex<ProxyState>>::default();
        let open = connections.clone();
        let shared = state.clone();
        let acceptor = tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let mut open = open.lock();
                let state = shared.clone();
                while open.try_join_next().is_some() {}
                open.spawn(async move {
                    // An error only ends this connection.
                    let _ = relay(client, target, &state).await;
                });
            }
        });
        Self {
            address,
            connections,
            state,
            acceptor: acceptor.abort_handle(),
        }
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Closes every open connection, and drops what was on its way.
    pub fn cut(&self) {
        self.connections.lock().abort_all();
    }

    /// Causes `fault` once `bytes` have passed, counting from the fault before it or else from now.
    pub fn inject_after(&self, bytes: usize, fault: ProxyFault) {
        self.state.lock().pending.push_back(PendingFault {
            bytes_before: bytes,
            fault,
        });
    }

    /// Lets one stalled connection go on.
    pub fn resume(&self) {
        self.state.lock().resumed.notify_one();
    }

    /// How many of the injected faults have not happened yet.
    pub fn pending_faults(&self) -> usize {
        self.state.lock().pending.len()
    }

    /// Returns what has passed, in both directions, since the last call. The first call starts the
    /// recording.
    pub fn record(&self) -> Vec<u8> {
        self.state
            .lock()
            .recording
            .replace(Vec::new())
            .unwrap_or_default()
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.acceptor.abort();
        self.cut();
    }
}

impl ProxyState {
    /// Counts `length` bytes as passed, and returns the fault that is due within them.
    fn advance(&mut self, length: usize) -> Option<PendingFault> {
        let next = self.pending.front_mut()?;
        if next.bytes_before < length {
            return self.pending.pop_front();
        }
        next.bytes_before -= length;
        None
    }
}

async fn relay(
    mut client: TcpStream,
    target: SocketAddr,
    state: &Mutex<ProxyState>,
) -> io::Result<((), ())> {
    let mut server = TcpStream::connect(target).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (from_client, to_client) = client.split();
    let (from_server, to_server) = server.split();
    tokio::try_join!(
        copy(from_client, to_server, state, Direction::ToTarget),
        copy(from_server, to_client, state, Direction::ToClient)
    )
}

enum Direction {
    ToTarget,
    ToClient,
}

async fn copy(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    state: &Mutex<ProxyState>,
    direction: Direction,
) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).await?;
        if length == 0 {
            return to.shutdown().await;
        }
        if let Some(recording) = &mut state.lock().recording {
            recording.extend_from_slice(&buffer[..length]);
        }
        let due = match direction {
            Direction::ToTarget => state.lock().advance(length),
            Direction::ToClient => None,
        };
        let Some(PendingFault {
            bytes_before,
            fault,
        }) = due
        else {
            to.write_all(&buffer[..length]).await?;
            continue;
        };
        to.write_all(&buffer[..bytes_before]).await?;
        match fault {
            ProxyFault::Cut => return Err(io::ErrorKind::ConnectionAborted.into()),
            ProxyFault::Flip => buffer[bytes_before] ^= 0x10,
            ProxyFault::Stall => {
                let resumed = state.lock().resumed.clone();
                resumed.notified().await;
            }
        }
        to.write_all(&buffer[bytes_before..length]).await?;
    }
}
