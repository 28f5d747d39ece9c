//! This machine's name, addresses and routes.
//!
//! Nothing is cached, since all of these can change while a program runs. No function sends a
//! packet.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

/// Name prefixes of the bridges that container and VM tools create. They lead to no other machine.
const LOCAL_BRIDGES: [&str; 5] = ["docker", "virbr", "podman", "lxdbr", "cni"];
/// An address reserved for documentation (RFC 5737), which only the default route covers.
const EXTERNAL_ADDRESS: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 254);

/// Returns this machine's host name in lower case.
pub fn host_name() -> String {
    gethostname::gethostname().to_string_lossy().to_lowercase()
}

/// Returns `name` without its domain.
pub fn short_name(name: &str) -> &str {
    name.split('.').next().unwrap_or(name)
}

/// Whether `host` is this machine's host name, or the short form of that.
pub fn is_own_name(host: &str) -> bool {
    let own = host_name();
    own == host || short_name(&own) == host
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
        Err(_) => NAMES.contains(&short_name(host)) || host.ends_with(".localhost"),
    }
}

/// Whether `address` is a link-local IPv6 address, which is useless without an interface name.
pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}

/// Whether one of this machine's interfaces has `address`.
///
/// Trying to bind the address would not tell, since sites with floating addresses allow binding
/// any.
pub fn has_address(address: IpAddr) -> bool {
    let address = address.to_canonical();
    if address.is_loopback() {
        return true;
    }
    match if_addrs::get_if_addrs() {
        Ok(interfaces) => interfaces.iter().any(|interface| interface.ip() == address),
        // A sandbox may forbid listing the interfaces.
        Err(_) => UdpSocket::bind((address, 0)).is_ok(),
    }
}

/// Whether every one of `addresses` belongs to this machine.
pub fn are_all_local(addresses: &[SocketAddr]) -> bool {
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
    Ok(stable_address(socket.local_addr()?.ip()))
}

/// Replaces a temporary IPv6 address, which changes daily, with the stable address that has the
/// same prefix. Any other address is returned as it is.
pub fn stable_address(address: IpAddr) -> IpAddr {
    let IpAddr::V6(own) = address else {
        return address;
    };
    let table = std::fs::read_to_string("/proc/net/if_inet6").unwrap_or_default();
    let entries: Vec<Ipv6Entry> = table.lines().filter_map(Ipv6Entry::parse).collect();
    let is_temporary = entries
        .iter()
        .any(|entry| entry.is_temporary && entry.bits == own.to_bits());
    if !is_temporary {
        return address;
    }
    let prefix = own.to_bits() >> 64;
    let stable = entries
        .iter()
        .find(|entry| !entry.is_temporary && entry.bits >> 64 == prefix);
    stable.map_or(address, |entry| Ipv6Addr::from_bits(entry.bits).into())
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
        .filter(|address| stable_address(*address) == *address)
        .collect()
}

/// Guesses which of this machine's addresses is on the cluster's network.
///
/// That network is usually private, and does not carry the default route. `named` lists the
/// addresses that this machine's name resolves to.
pub fn guess_cluster_address(named: &[IpAddr]) -> Option<IpAddr> {
    let outside = source_for((EXTERNAL_ADDRESS, 1).into()).ok();
    outward_addresses().into_iter().min_by_key(|address| {
        let is_private = match address {
            IpAddr::V4(address) => address.is_private(),
            IpAddr::V6(address) => address.is_unique_local(),
        };
        let is_named = named.contains(address);
        let has_default_route = outside == Some(*address);
        // The most important criterion is first, and `false` wins.
        (
            !(is_named && is_private),
            address.is_ipv6(),
            !is_private,
            has_default_route,
            !is_named,
        )
    })
}

/// Returns the local address on which `port` has the most connections from other machines, counting
/// those that have just closed.
pub fn address_with_most_clients(port: u16) -> Option<IpAddr> {
    let own = outward_addresses();
    let mut clients = HashMap::<IpAddr, usize>::new();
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
                *clients.entry(local.ip()).or_default() += 1;
            }
        }
    }
    let busiest = clients
        .into_iter()
        .max_by_key(|(address, count)| (*count, *address));
    busiest.map(|(address, _)| address)
}

/// Parses an `ADDRESS:PORT` of `/proc/net/tcp`. The kernel prints the address as 32-bit hexadecimal
/// words in the machine's byte order.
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

/// One line of `/proc/net/if_inet6`.
struct Ipv6Entry {
    bits: u128,
    is_temporary: bool,
}

impl Ipv6Entry {
    /// The columns are the address, the interface, the prefix length, the scope and the flags.
    fn parse(line: &str) -> Option<Self> {
        const TEMPORARY: u32 = 0x01;
        let columns: Vec<&str> = line.split_ascii_whitespace().collect();
        let flags = u32::from_str_radix(columns.get(4)?, 16).ok()?;
        Some(Self {
            bits: u128::from_str_radix(columns[0], 16).ok()?,
            is_temporary: flags & TEMPORARY != 0,
        })
    }
}
