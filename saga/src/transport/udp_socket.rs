//! Answering a datagram from the address that it was sent to.
//!
//! A socket on all addresses sends from the one that routing picks. A client that called another,
//! such as a floating address, would drop that answer.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;

use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// The two ends of a link's datagrams.
#[derive(Clone, Copy)]
pub(crate) struct Path {
    pub(crate) peer: SocketAddr,
    /// The address to send from. With `None`, routing picks one.
    pub(crate) local: Option<IpAddr>,
}

pub(crate) fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = sss_messaging::datagram::bind(address)?;
    match address.ip() {
        ip if !ip.is_unspecified() => {}
        IpAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
        IpAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
    }
    UdpSocket::from_std(socket)
}

/// Receives a datagram, and returns its length and the path for an answer.
pub(crate) async fn receive(socket: &UdpSocket, buffer: &mut [u8]) -> io::Result<(usize, Path)> {
    let receive = || {
        let mut control = nix::cmsg_space!(in6_pktinfo);
        let mut parts = [IoSliceMut::new(buffer)];
        let flags = MsgFlags::empty();
        let message =
            recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut parts, Some(&mut control), flags)?;
        let peer = message.address.as_ref().and_then(socket_address);
        let path = Path {
            peer: peer.ok_or(io::ErrorKind::InvalidData)?,
            local: message.cmsgs()?.find_map(local_address),
        };
        Ok((message.bytes, path))
    };
    socket.async_io(Interest::READABLE, receive).await
}

pub(crate) async fn send(socket: &UdpSocket, datagram: &[u8], path: Path) -> io::Result<usize> {
    let Some(local) = path.local else {
        return socket.send_to(datagram, path.peer).await;
    };
    let send_with = |control: ControlMessage<'_>| {
        let peer = SockaddrStorage::from(path.peer);
        let parts = [IoSlice::new(datagram)];
        Ok(sendmsg(
            socket.as_raw_fd(),
            &parts,
            &[control],
            MsgFlags::empty(),
            Some(&peer),
        )?)
    };
    let send = || match local {
        IpAddr::V4(ip) => send_with(ControlMessage::Ipv4PacketInfo(&in_pktinfo {
            ipi_ifindex: 0,
            ipi_spec_dst: in_addr {
                s_addr: ip.to_bits().to_be(),
            },
            ipi_addr: in_addr { s_addr: 0 },
        })),
        IpAddr::V6(ip) => send_with(ControlMessage::Ipv6PacketInfo(&in6_pktinfo {
            ipi6_addr: in6_addr {
                s6_addr: ip.octets(),
            },
            ipi6_ifindex: 0,
        })),
    };
    socket.async_io(Interest::WRITABLE, send).await
}

fn socket_address(address: &SockaddrStorage) -> Option<SocketAddr> {
    let v4 = address.as_sockaddr_in().map(|address| (*address).into());
    v4.or_else(|| address.as_sockaddr_in6().map(|address| (*address).into()))
}

fn local_address(control: ControlMessageOwned) -> Option<IpAddr> {
    match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(Ipv4Addr::from_bits(u32::from_be(info.ipi_spec_dst.s_addr)).into())
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => Some(info.ipi6_addr.s6_addr.into()),
        _ => None,
    }
}
