//! This machine's name, addresses and routes, as they are at the moment.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

/// Bridges of container and virtual-machine tools, which lead to no other machine.
const LOCAL_BRIDGES: [&str; 5] = ["docker", "virbr", "podman", "lxdbr", "cni"];
/// No network has a route of its own to this address (RFC 5737), so it takes the default one.
const ELSEWHERE: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 254);

/// In lower case.
pub fn host_name() -> String {
    gethostname::gethostname().to_string_lossy().to_lowercase()
}

/// A name without its domain.
pub fn short(name: &str) -> &str {
    name.split('.').next().unwrap_or(name)
}

/// Whether `host` is this machine's host name, or the short form of that.
pub fn is_own_name(host: &str) -> bool {
    let own = host_name();
    own == host || short(&own) == host
}

/// Whether `host` means loopback on every machine.
pub fn is_loopback_host(host: &str) -> bool {
    const NAMES: [&str; 5] = [
        "localhost",
        "localhost4",
        "localhost6",
        "ip6-localhost",
        "ip6-loopback",
    ];
    match host.parse::<IpAddr>() {
        Ok(address) => address.to_canonical().is_loopback(),
        Err(_) => NAMES.contains(&short(host)) || host.ends_with(".localhost"),
    }
}

/// Whether `address` is an IPv6 one that means nothing without an interface of the caller's.
pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

/// Whether an interface has `address`. Binding it would not tell, since sites with floating
/// addresses allow binding any.
pub fn has_address(address: IpAddr) -> bool {
    let address = address.to_canonical();
    if address.is_loopback() {
        return true;
    }
    match if_addrs::get_if_addrs() {
        Ok(interfaces) => interfaces.iter().any(|interface| interface.ip() == address),
        // A sandbox may forbid listing them.
        Err(_) => UdpSocket::bind((address, 0)).is_ok(),
    }
}

/// Whether all the addresses of a name are this machine's.
pub fn leads_only_here(addresses: &[SocketAddr]) -> bool {
    addresses.iter().all(|address| has_address(address.ip()))
}

/// The address to bind for every interface, in both families if the kernel has IPv6.
pub fn all_interfaces() -> IpAddr {
    match UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0)) {
        Ok(_) => Ipv6Addr::UNSPECIFIED.into(),
        Err(_) => Ipv4Addr::UNSPECIFIED.into(),
    }
}

/// The address from which this machine would send to `target`.
pub fn source_for(target: SocketAddr) -> io::Result<IpAddr> {
    let any: IpAddr = match target {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    // Connecting a UDP socket picks a route, and sends nothing.
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect(target)?;
    Ok(lasting(socket.local_addr()?.ip()))
}

/// `address`, unless it is one of IPv6's temporary ones, which change daily. Then it is the lasting
/// address with the same prefix.
pub fn lasting(address: IpAddr) -> IpAddr {
    const TEMPORARY: u32 = 0x01;
    let IpAddr::V6(own) = address else {
        return address;
    };
    let table = std::fs::read_to_string("/proc/net/if_inet6").unwrap_or_default();
    // A line has the address, the interface, the prefix's length, the scope and the flags.
    let parse = |line: &str| {
        let words: Vec<&str> = line.split_ascii_whitespace().collect();
        let flags = u32::from_str_radix(words.get(4)?, 16).ok()?;
        Some((
            u128::from_str_radix(words[0], 16).ok()?,
            flags & TEMPORARY != 0,
        ))
    };
    let all: Vec<(u128, bool)> = table.lines().filter_map(parse).collect();
    if !all.contains(&(own.to_bits(), true)) {
        return address;
    }
    let sibling = all
        .iter()
        .find(|(bits, is_temporary)| !is_temporary && bits >> 64 == own.to_bits() >> 64);
    sibling.map_or(address, |(bits, _)| Ipv6Addr::from_bits(*bits).into())
}

/// The addresses at which other machines might reach this one.
pub fn outward_addresses() -> Vec<IpAddr> {
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
    interfaces
        .iter()
        .filter(|interface| {
            !LOCAL_BRIDGES
                .iter()
                .any(|start| interface.name.starts_with(start))
        })
        .map(if_addrs::Interface::ip)
        .filter(|address| !address.is_loopback() && !is_link_local(*address))
        .filter(|address| lasting(*address) == *address)
        .collect()
}

/// A guess at the address on the cluster's network, which is usually private, and is not the way
/// to the outside. `named` are those that this machine's name leads to.
pub fn likeliest_address(named: &[IpAddr]) -> Option<IpAddr> {
    let outside = source_for((ELSEWHERE, 1).into()).ok();
    outward_addresses().into_iter().min_by_key(|address| {
        let is_private = match address {
            IpAddr::V4(address) => address.is_private(),
            IpAddr::V6(address) => address.is_unique_local(),
        };
        let is_named = named.contains(address);
        let is_inward = outside != Some(*address);
        (
            !(is_named && is_private),
            address.is_ipv6(),
            !is_private,
            !is_inward,
            !is_named,
        )
    })
}

/// The address at which most other machines are connected to `port` here, or just have been.
pub fn address_most_called(port: u16) -> Option<IpAddr> {
    let own = outward_addresses();
    let mut callers = HashMap::<IpAddr, usize>::new();
    for table in ["/proc/net/tcp", "/proc/net/tcp6"] {
        let Ok(table) = std::fs::File::open(table) else {
            continue;
        };
        for line in BufReader::new(table).lines().map_while(Result::ok) {
            let mut ends = line.split_ascii_whitespace().skip(1).map(parse_socket);
            if let (Some(Some(local)), Some(Some(remote))) = (ends.next(), ends.next())
                && local.port() == port
                && remote.port() != 0
                && own.contains(&local.ip())
                && !own.contains(&remote.ip())
            {
                *callers.entry(local.ip()).or_default() += 1;
            }
        }
    }
    let most = callers
        .into_iter()
        .max_by_key(|(address, count)| (*count, *address));
    most.map(|(address, _)| address)
}

/// The kernel prints an address as words of 32 bits in its own byte order, and then the port.
fn parse_socket(text: &str) -> Option<SocketAddr> {
    let (words, port) = text.split_once(':')?;
    let mut bytes = Vec::new();
    for word in words.as_bytes().chunks(8) {
        bytes.extend(
            u32::from_str_radix(str::from_utf8(word).ok()?, 16)
                .ok()?
                .to_ne_bytes(),
        );
    }
    let address = match <[u8; 4]>::try_from(&bytes[..]) {
        Ok(bytes) => IpAddr::from(bytes),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?),
    };
    Some((address.to_canonical(), u16::from_str_radix(port, 16).ok()?).into())
}
