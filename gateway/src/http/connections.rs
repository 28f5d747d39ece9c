//! A bound on open connections, which idle clients with no token cannot use up.
//!
//! A connection is anonymous until it has shown a token. When all permits are taken, a new
//! connection takes that of the oldest anonymous one. Some permits are kept for anonymous
//! connections, so a client past the limit still gets as far as a refusal.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sss_daemon::log::warn_throttled;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

/// One permit in this many is kept for anonymous connections.
const ANONYMOUS_SHARE: usize = 8;
const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub(crate) struct Connections(Arc<Mutex<Table>>);

struct Table {
    max: usize,
    next_id: u64,
    /// The token that closes each anonymous connection, oldest first.
    anonymous: BTreeMap<u64, CancellationToken>,
    trusted: usize,
}

/// One connection's permit, which is given back when this is dropped.
pub(crate) struct ConnectionPermit {
    connections: Connections,
    id: u64,
    is_trusted: Mutex<bool>,
    /// This is cancelled when the connection must close to make room for a new one.
    pub(crate) evicted: CancellationToken,
}

impl Connections {
    pub(crate) fn new(max: usize) -> Self {
        Self(Arc::new(Mutex::new(Table {
            max,
            next_id: 0,
            anonymous: BTreeMap::new(),
            trusted: 0,
        })))
    }

    pub(crate) fn count(&self) -> usize {
        let table = self.0.lock();
        table.anonymous.len() + table.trusted
    }

    pub(crate) async fn accept(&self, listener: &TcpListener) -> (TcpStream, ConnectionPermit) {
        // A connection that was evicted closes before the next takes a descriptor.
        tokio::task::yield_now().await;
        loop {
            match listener.accept().await {
                Ok((socket, _)) => {
                    drop(socket.set_nodelay(true));
                    return (socket, self.admit());
                }
                Err(error) => {
                    warn_throttled!("cannot accept a connection: {error}");
                    tokio::time::sleep(ACCEPT_RETRY_INTERVAL).await;
                }
            }
        }
    }

    fn admit(&self) -> ConnectionPermit {
        let mut table = self.0.lock();
        if table.anonymous.len() + table.trusted >= table.max
            && let Some((_, oldest)) = table.anonymous.pop_first()
        {
            oldest.cancel();
        }
        let id = table.next_id;
        table.next_id += 1;
        let evicted = CancellationToken::new();
        table.anonymous.insert(id, evicted.clone());
        ConnectionPermit {
            connections: self.clone(),
            id,
            is_trusted: false.into(),
            evicted,
        }
    }
}

impl ConnectionPermit {
    /// Keeps the connection from being evicted, and says whether there was room for that.
    pub(crate) fn trust(&self) -> bool {
        let mut is_trusted = self.is_trusted.lock();
        if !*is_trusted {
            let mut table = self.connections.0.lock();
            let has_room = table.trusted < table.max - table.max.div_ceil(ANONYMOUS_SHARE);
            if has_room && table.anonymous.remove(&self.id).is_some() {
                table.trusted += 1;
                *is_trusted = true;
            }
        }
        *is_trusted
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let mut table = self.connections.0.lock();
        table.anonymous.remove(&self.id);
        if *self.is_trusted.get_mut() {
            table.trusted -= 1;
        }
    }
}
