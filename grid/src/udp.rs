//! A UDP socket that any number of participants share.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};

use socket2::{Domain, SockRef, Socket, Type};
use sss_messaging::datagram::BUFFER_BYTES;
use tokio_util::task::AbortOnDropHandle;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Binding {
    Unicast {
        address: SocketAddr,
        /// How far the multicasts that it sends may go.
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

/// Listens until it is dropped.
pub(crate) struct Listener {
    /// A second handle, which sends from any thread without asking the runtime.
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
            Binding::Unicast { address, hops } => bind(address, hops.into())?,
            Binding::Multicast { group, interface } => join(group, interface)?,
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

    /// A datagram that cannot be sent is one more that is lost, and will be repeated.
    pub(crate) fn send(&self, datagram: &[u8], address: SocketAddr) {
        if let Err(error) = self.socket.send_to(datagram, address)
            && error.kind() != io::ErrorKind::WouldBlock
        {
            sss_net::warn_throttled!("cannot send a datagram to {address}: {error}");
        }
    }
}

fn bind(address: SocketAddr, hops: u32) -> io::Result<UdpSocket> {
    let socket = sss_messaging::datagram::bind(address)?;
    if let IpAddr::V4(interface) = address.ip() {
        SockRef::from(&socket).set_multicast_if_v4(&interface)?;
        socket.set_multicast_ttl_v4(hops)?;
    }
    Ok(socket)
}

fn join(group: SocketAddrV4, interface: Ipv4Addr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    // Every process on the machine has a socket on this port.
    socket.set_reuse_address(true)?;
    socket.bind(&group.into())?;
    socket.join_multicast_v4(group.ip(), &interface)?;
    let socket = socket.into();
    sss_messaging::datagram::prepare(&socket).map(|()| socket)
}

async fn listen(socket: tokio::net::UdpSocket, receive: impl Fn(&[u8])) {
    let mut buffer = Vec::with_capacity(BUFFER_BYTES);
    loop {
        buffer.clear();
        if socket.recv_buf(&mut buffer).await.is_ok() {
            receive(&buffer);
        }
    }
}
