//! A TCP relay whose connections can be cut, damaged and recorded.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};

use crate::RUNTIME;

/// Relays each connection to a target. It stops when it is dropped.
#[derive(Debug)]
pub struct Proxy {
    address: SocketAddr,
    connections: Arc<Mutex<JoinSet<()>>>,
    meddling: Arc<Mutex<Meddling>>,
    acceptor: AbortHandle,
}

/// What a [`Proxy`] can do at one byte on its way to the target.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Mishap {
    /// The connection closes.
    Cut,
    /// The byte is changed.
    Flip,
    /// Nothing more passes in that direction, and the connection stays open.
    Stall,
}

#[derive(Debug, Default)]
struct Meddling {
    /// Each with how many bytes pass before it.
    mishaps: VecDeque<(usize, Mishap)>,
    recording: Option<Vec<u8>>,
}

impl Proxy {
    /// Listens on `address`, and relays to `target`.
    pub fn start(address: SocketAddr, target: SocketAddr) -> Self {
        let _runtime = RUNTIME.enter();
        let listener = std::net::TcpListener::bind(address).unwrap();
        listener.set_nonblocking(true).unwrap();
        let (address, listener) = (
            listener.local_addr().unwrap(),
            TcpListener::from_std(listener).unwrap(),
        );
        let (connections, meddling) = (
            Arc::new(Mutex::new(JoinSet::new())),
            Arc::<Mutex<Meddling>>::default(),
        );
        let (open, plan) = (connections.clone(), meddling.clone());
        let acceptor = tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let (mut open, plan) = (open.lock(), plan.clone());
                while open.try_join_next().is_some() {}
                open.spawn(async move { drop(relay(client, target, &plan).await) });
            }
        });
        Self {
            address,
            connections,
            meddling,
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

    /// Has `mishap` happen once `bytes` have passed, counting from the mishap before it or else from now.
    pub fn plan(&self, bytes: usize, mishap: Mishap) {
        self.meddling.lock().mishaps.push_back((bytes, mishap));
    }

    /// How many of the planned mishaps have not happened yet.
    pub fn mishaps_left(&self) -> usize {
        self.meddling.lock().mishaps.len()
    }

    /// Returns what has passed, in both directions, since the last call. The first call starts the recording.
    pub fn record(&self) -> Vec<u8> {
        self.meddling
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

impl Meddling {
    /// The mishap that is due within the next `length` bytes, and its place among them.
    fn due(&mut self, length: usize) -> Option<(usize, Mishap)> {
        let (before, _) = self.mishaps.front_mut()?;
        if *before < length {
            return self.mishaps.pop_front();
        }
        *before -= length;
        None
    }
}

async fn relay(
    mut client: TcpStream,
    target: SocketAddr,
    meddling: &Mutex<Meddling>,
) -> io::Result<((), ())> {
    let mut server = TcpStream::connect(target).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((from_client, to_client), (from_server, to_server)) = (client.split(), server.split());
    tokio::try_join!(
        copy(from_client, to_server, meddling, true),
        copy(from_server, to_client, meddling, false)
    )
}

async fn copy(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    meddling: &Mutex<Meddling>,
    is_towards_target: bool,
) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).await?;
        if length == 0 {
            return to.shutdown().await;
        }
        meddling
            .lock()
            .recording
            .iter_mut()
            .for_each(|recording| recording.extend_from_slice(&buffer[..length]));
        let due = is_towards_target
            .then(|| meddling.lock().due(length))
            .flatten();
        match due {
            Some((place, Mishap::Flip)) => buffer[place] ^= 0x10,
            Some((place, mishap)) => {
                to.write_all(&buffer[..place]).await?;
                if mishap == Mishap::Stall {
                    std::future::pending::<()>().await;
                }
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
            None => {}
        }
        to.write_all(&buffer[..length]).await?;
    }
}
