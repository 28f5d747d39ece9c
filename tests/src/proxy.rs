//! A TCP relay whose connections can be cut.

use std::net::SocketAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};

use crate::RUNTIME;

/// Relays each connection to a target. It stops when it is dropped.
#[derive(Debug)]
pub struct Proxy {
    connections: Arc<Mutex<JoinSet<()>>>,
    acceptor: AbortHandle,
}

impl Proxy {
    /// Listens on `address`, and relays to `target`.
    pub fn start(address: SocketAddr, target: SocketAddr) -> Self {
        let _runtime = RUNTIME.enter();
        let listener = std::net::TcpListener::bind(address).unwrap();
        listener.set_nonblocking(true).unwrap();
        let listener = TcpListener::from_std(listener).unwrap();
        let connections = Arc::new(Mutex::new(JoinSet::new()));
        let open = connections.clone();
        let acceptor = tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let mut open = open.lock();
                while open.try_join_next().is_some() {}
                open.spawn(async move { drop(relay(client, target).await) });
            }
        });
        Self { connections, acceptor: acceptor.abort_handle() }
    }

    /// Closes every open connection, and drops what was on its way.
    pub fn cut(&self) {
        self.connections.lock().abort_all();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.acceptor.abort();
        self.cut();
    }
}

async fn relay(mut client: TcpStream, target: SocketAddr) -> std::io::Result<(u64, u64)> {
    let mut server = TcpStream::connect(target).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    tokio::io::copy_bidirectional(&mut client, &mut server).await
}
