//! Sorting a server's datagrams by link, and answering greetings.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use foldhash::HashMap;
use sss_messaging::datagram::BUFFER_BYTES;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::admission::{MAX_NEWCOMERS, admit};
use crate::core::Core;
use crate::metrics::Applicant;
use crate::protocol::{Greeting, LinkId};
use crate::transport::udp::{Driver, QUEUED_DATAGRAMS, greeting_packet, link_of, read_hello};
use crate::transport::udp_socket;
use crate::url::Url;

pub(super) async fn serve(socket: UdpSocket, owner: Weak<Core>, url: Url) {
    let socket = Arc::new(socket);
    let mut buffer = vec![0; BUFFER_BYTES];
    let mut links = HashMap::<(LinkId, SocketAddr), mpsc::Sender<Vec<u8>>>::default();
    let mut newcomers = JoinSet::new();
    loop {
        let Ok((length, path)) = udp_socket::receive(&socket, &mut buffer).await else {
            continue;
        };
        let packet = &buffer[..length];
        let Some(id) = link_of(packet) else {
            continue;
        };
        if let Some(link) = links.get(&(id, path.peer)).filter(|link| !link.is_closed()) {
            drop(link.try_send(packet.to_vec()));
            // Gives the link its turn, so that a burst does not overflow its queue.
            if link.capacity() < QUEUED_DATAGRAMS / 2 {
                tokio::task::yield_now().await;
            }
            continue;
        }
        while newcomers.try_join_next().is_some() {}
        if let Some(hello) = read_hello(packet)
            && let Some(owner) = owner.upgrade()
            && newcomers.len() < MAX_NEWCOMERS
        {
            let (packets, incoming) = mpsc::channel(QUEUED_DATAGRAMS);
            links.retain(|_, link| !link.is_closed());
            links.insert((id, path.peer), packets);
            let socket = socket.clone();
            let url = url.clone();
            newcomers.spawn(async move {
                match admit(&owner, hello, Applicant::new(path.peer, None), &url).await {
                    Ok((core, welcome)) => {
                        let welcome = greeting_packet(id, &Greeting::Welcome(welcome));
                        let driver =
                            Driver::new(core.shared.clone(), id, socket, path, Some(welcome));
                        core.spawn_link(driver.run(incoming));
                    }
                    Err(refusal) => {
                        drop(udp_socket::send(&socket, &greeting_packet(id, &refusal), path).await);
                    }
                }
            });
        }
    }
}
