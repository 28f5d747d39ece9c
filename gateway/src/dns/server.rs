//! The sockets for DNS, and the thread that serves them, so that no large HTTP request delays an
//! answer.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::Arc;

use anyhow::{Context, Result};
use sss_daemon::{bind_tcp, exit_on_panic};
use tokio::runtime::{Builder, Runtime};
use tokio_util::sync::CancellationToken;

use super::answer::Responder;
use super::tcp;
use super::udp::UdpServer;
use crate::http::Connections;

/// With port 0, the port that TCP gets may be in use for UDP, and then another is tried.
const MAX_BIND_RETRIES: usize = 20;

/// A TCP and a UDP socket for each address.
pub(crate) struct Sockets {
    pairs: Vec<(TcpListener, UdpSocket)>,
    pub(crate) addresses: Vec<SocketAddr>,
}

impl Sockets {
    pub(crate) fn bind(locals: Vec<SocketAddr>) -> Result<Self> {
        let mut sockets = Self {
            pairs: Vec::new(),
            addresses: Vec::new(),
        };
        for local in locals {
            let mut pair = bind_pair(local);
            let mut retries = 0;
            while pair.is_err() && local.port() == 0 && retries < MAX_BIND_RETRIES {
                pair = bind_pair(local);
                retries += 1;
            }
            let (tcp, udp) = pair?;
            sockets.addresses.push(udp.local_addr()?);
            sockets.pairs.push((tcp, udp));
        }
        Ok(sockets)
    }

    /// Answers until `stop`.
    pub(super) fn serve(
        self,
        responder: Responder,
        connections: Connections,
        stop: CancellationToken,
    ) -> Result<()> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        if let Err(error) = self.spawn_on(&runtime, responder.into(), &connections) {
            runtime.shutdown_background();
            return Err(error);
        }
        let thread = std::thread::Builder::new().name("dns".into());
        thread.spawn(move || runtime.block_on(stop.cancelled()))?;
        Ok(())
    }

    fn spawn_on(
        self,
        runtime: &Runtime,
        responder: Arc<Responder>,
        connections: &Connections,
    ) -> Result<()> {
        let _entered = runtime.enter();
        for (tcp, udp) in self.pairs {
            let listener = tokio::net::TcpListener::from_std(tcp)?;
            runtime.spawn(exit_on_panic(tcp::serve(
                listener,
                connections.clone(),
                responder.clone(),
            )));
            let server = UdpServer::new(udp)?;
            let responder = responder.clone();
            runtime.spawn(exit_on_panic(async move { server.serve(&responder).await }));
        }
        Ok(())
    }
}

fn bind_pair(local: SocketAddr) -> Result<(TcpListener, UdpSocket)> {
    let (tcp, address) = bind_tcp("DNS", local)?;
    let udp = UdpSocket::bind(address)
        .with_context(|| format!("cannot open the DNS port on {address} for UDP"))?;
    Ok((tcp.into_std()?, udp))
}
