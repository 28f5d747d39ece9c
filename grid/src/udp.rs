//! A UDP socket that any number of participants share.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};

use socket2::{Domain, SockRef, Socket, Type};
use sss_messaging::datagram::BUFFER_BYTES;
use tokio_util::task::AbortOnDropHandle;

/// What a listener is bound to. Participants that ask for the same binding share a listener.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Binding {
    Unicast {
        address: SocketAddr,
        /// The IP time to live of the multicasts that this socket sends.
        hops: u8,
    },
    Multicast {
        group: SocketAddrV4,
        interface: Ipv4Addr,
    },
}

impl Binding {
    pub(crate) fn address(self) -> SocketAddr {
        match self {
            Self::Unicast { address, .. } => address,
            Self::Multicast { group, .. } => group.into(),
        }
    }
}

/// A socket, and a task that reads it until this is dropped.
pub(crate) struct Listener {
    /// A second handle to the socket, which can send from any thread without the runtime.
    socket: UdpSocket,
    address: SocketAddr,
    _task: AbortOnDropHandle<()>,
}

impl Listener {
    /// Gives each datagram to `receive`, on a task of the current runtime.
    pub(crate) fn start(
        binding: Binding,
        receive: impl Fn(&[u8]) + Send + 'static,
    ) -> io::Result<Self> {
        let socket = match binding {
            Binding::Unicast { address, hops } => bind_unicast(address, hops.into())?,
            Binding::Multicast { group, interface } => bind_multicast(group, interface)?,
        };
        let reader = tokio::net::UdpSocket::from_std(socket.try_clone()?)?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            _task: AbortOnDropHandle::new(tokio::spawn(listen(reader, receive))),
        })
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.address
    }

    /// Sends without waiting. A datagram that cannot be sent counts as lost, and is retransmitted.
    pub(crate) fn send(&self, datagram: &[u8], address: SocketAddr) {
        let sent = self.socket.send_to(datagram, address);
        if let Err(error) = sent
            && error.kind() != io::ErrorKind::WouldBlock
        {
            sss_net::warn_throttled!("cannot send a datagram to {address}: {error}");
        }
    }
}

fn bind_unicast(address: SocketAddr, hops: u32) -> io::Result<UdpSocket> {
    let socket = sss_messaging::datagram::bind(address)?;
    if let IpAddr::V4(interface) = address.ip() {
        SockRef::from(&socket).set_multicast_if_v4(&interface)?;
        socket.set_multicast_ttl_v4(hops)?;
    }
    Ok(socket)
}

fn bind_multicast(group: SocketAddrV4, interface: Ipv4Addr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    // Every process on the machine has a socket on this port.
    socket.set_reuse_address(true)?;
    socket.bind(&group.into())?;
    socket.join_multicast_v4(group.ip(), &interface)?;
    let socket = socket.into();
    sss_messaging::datagram::prepare(&socket)?;
    Ok(socket)
}

async fn listen(socket: tokio::net::UdpSocket, receive: impl Fn(&[u8])) {
    let mut buffer = Vec::with_capacity(BUFFER_BYTES);
    loop {
        buffer.clear();
        let received = socket.recv_buf(&mut buffer).await;
        if received.is_ok() {
            receive(&buffer);
        }
    }
}
