//! The receiving loop of a UDP server, which routes datagrams to their links and answers hellos.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use sss_messaging::datagram::BUFFER_BYTES;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::admission::{MAX_HANDSHAKES, admit};
use crate::core::Core;
use crate::metrics::ConnectingPeer;
use crate::protocol::{Handshake, LinkId};
use crate::transport::udp::{Driver, MAX_QUEUED_DATAGRAMS};
use crate::transport::udp_packet::{self, Packet};
use crate::transport::udp_socket;
use crate::url::Url;

pub(super) async fn serve(socket: UdpSocket, owner: Weak<Core>, url: Url) {
    let socket = Arc::new(socket);
    let mut buffer = vec![0; BUFFER_BYTES];
    let mut links = HashMap::<(LinkId, SocketAddr), mpsc::Sender<Vec<u8>>>::default();
    let mut handshakes = JoinSet::new();
    loop {
        let Ok((length, path)) = udp_socket::receive(&socket, &mut buffer).await else {
            continue;
        };
        let datagram = &buffer[..length];
        let Some(packet) = Packet::parse(datagram) else {
            continue;
        };
        let id = packet.link;
        if let Some(link) = links.get(&(id, path.peer)).filter(|link| !link.is_closed()) {
            drop(link.try_send(datagram.to_vec()));
            // Let the link's task run, so that a burst does not overflow its queue.
            if link.capacity() < MAX_QUEUED_DATAGRAMS / 2 {
                tokio::task::yield_now().await;
            }
            continue;
        }
        while handshakes.try_join_next().is_some() {}
        if let Some(hello) = packet.hello()
            && let Some(owner) = owner.upgrade()
            && handshakes.len() < MAX_HANDSHAKES
        {
            let (packets, incoming) = mpsc::channel(MAX_QUEUED_DATAGRAMS);
            links.retain(|_, link| !link.is_closed());
            links.insert((id, path.peer), packets);
            let socket = socket.clone();
            let url = url.clone();
            handshakes.spawn(async move {
                match admit(&owner, hello, ConnectingPeer::new(path.peer, None), &url).await {
                    Ok((core, welcome)) => {
                        let welcome = udp_packet::handshake(id, &Handshake::Welcome(welcome));
                        let driver =
                            Driver::new(core.shared.clone(), id, socket, path, Some(welcome));
                        core.spawn_link(driver.run(incoming));
                    }
                    Err(refusal) => {
                        let refusal = udp_packet::handshake(id, &refusal);
                        drop(udp_socket::send(&socket, &refusal, path).await);
                    }
                }
            });
        }
    }
}
