//! A UDP socket that any number of participants share, and the way from its datagrams to them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use smallvec::SmallVec;
use socket2::{Domain, SockRef, Socket, Type};
use sss_messaging::datagram::{BUFFER_BYTES, Reassembly};
use tokio_util::task::AbortOnDropHandle;

use crate::core::Core;
use crate::packet::{Parcel, decode};
use crate::station::Shared;
use crate::{Error, Result, Station, Transport};

/// For each sender's incomplete packets.
const REASSEMBLY_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Binding {
    /// With the most hops that its multicasts may take.
    Own(SocketAddr, u32),
    /// A multicast group, on the interface with this address.
    Group(SocketAddrV4, Ipv4Addr),
}

pub(crate) struct Listener {
    /// A second handle, which sends without asking the runtime.
    socket: UdpSocket,
    pub(crate) address: SocketAddr,
    _task: AbortOnDropHandle<()>,
}

impl Listener {
    pub(crate) async fn share(station: &Station, binding: Binding) -> Result<Arc<Self>> {
        let start = || {
            let (socket, transport) = match binding {
                Binding::Own(address, hops) => (bind(address, hops)?, Transport::Udp),
                Binding::Group(group, interface) => (join(group, interface)?, Transport::Multicast),
            };
            let task = tokio::spawn(listen(
                tokio::net::UdpSocket::from_std(socket.try_clone()?)?,
                station.clone(),
                transport,
            ));
            io::Result::Ok(Self {
                address: socket.local_addr()?,
                socket,
                _task: AbortOnDropHandle::new(task),
            })
        };
        let address = match binding {
            Binding::Own(address, _) => address,
            Binding::Group(group, _) => group.into(),
        };
        let failed = |error| Error::Setup(format!("cannot listen for UDP on {address}: {error}"));
        let share = || {
            station
                .0
                .listeners
                .share((Station::runtime(), binding), || start().map_err(failed))
        };
        // A listener that was just dropped keeps its port until the runtime has ended its task.
        for _ in 0..20 {
            if let Ok(listener) = share() {
                return Ok(listener);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        share()
    }

    /// A datagram that cannot be sent is one more that is lost, and will be repeated.
    pub(crate) fn send(&self, datagram: &[u8], address: SocketAddr) {
        if let Err(error) = self.socket.send_to(datagram, address)
            && error.kind() != io::ErrorKind::WouldBlock
        {
            sss_wire::warn_throttled!("cannot send a datagram to {address}: {error}");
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

async fn listen(socket: tokio::net::UdpSocket, station: Station, transport: Transport) {
    let mut buffer = Vec::with_capacity(BUFFER_BYTES);
    loop {
        buffer.clear();
        if socket.recv_buf(&mut buffer).await.is_ok() {
            take(&station.0, &buffer, transport);
        }
    }
}

fn take(station: &Shared, datagram: &[u8], transport: Transport) -> Option<()> {
    let (group, sender, fragment) = station.open(datagram)?;
    let packet = {
        let mut reassemblies = group.reassemblies.lock();
        let reassembly = reassemblies
            .entry(sender)
            .or_insert_with(|| Reassembly::new(REASSEMBLY_BYTES));
        if reassembly.is_repeat(fragment) {
            station.dropped.lock().replayed += 1;
        }
        reassembly.add(fragment)?
    };
    let (parcels, now, mut reached) = (
        decode::<Vec<Parcel>>(&packet)?,
        Instant::now(),
        SmallVec::<[Arc<Core>; 1]>::new(),
    );
    for (parcel, target) in parcels
        .iter()
        .flat_map(|parcel| parcel.targets.iter().map(move |target| (parcel, target)))
    {
        let Some(member) = group.member(target.rank) else {
            continue;
        };
        member.update(|state| state.take_datagram(sender, parcel, *target, transport, now));
        reached.push(member);
    }
    // A multicast goes to every station, its sender's too.
    if reached.is_empty() && transport == Transport::Udp {
        station.dropped.lock().foreign += 1;
    }
    reached
        .iter()
        .for_each(|member| member.transmit(&mut member.state.lock(), [sender], false, false));
    Some(())
}
