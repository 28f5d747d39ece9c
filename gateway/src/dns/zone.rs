//! The names of the zone and their records, made from locations. Nothing here does I/O.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use foldhash::HashMap;
use hickory_proto::rr::Name;
use hickory_proto::rr::rdata::SRV;
use sss_wire::Location;

use super::hosts::Addresses;
use super::locations::Components;

/// Hosts that have no name of their own in DNS get one under this label.
const HOSTS_LABEL: &str = "host";
const EQUAL_WEIGHT: u16 = 1;

/// A name in lower case, as its labels from the root down, each after its length. So the key of
/// every name above it is a prefix of it.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct Key(Vec<u8>);

#[derive(Default)]
pub(super) struct Zone {
    nodes: HashMap<Key, Node>,
}

/// The records of one name. A name that only has others below it has none.
#[derive(Default)]
pub(super) struct Node {
    pub(super) ipv4: Vec<Ipv4Addr>,
    pub(super) ipv6: Vec<Ipv6Addr>,
    /// These are sorted by priority.
    pub(super) services: Vec<SRV>,
}

struct Builder<'a> {
    zone: Zone,
    origin: &'a Name,
    addresses: &'a Addresses,
}

impl Key {
    pub(super) fn of(name: &Name) -> Self {
        let mut bytes = Vec::with_capacity(name.len() + 1);
        for label in name.iter().rev() {
            bytes.push(label.len() as u8);
            bytes.extend(label.iter().map(u8::to_ascii_lowercase));
        }
        Self(bytes)
    }

    pub(super) fn is_within(&self, other: &Self) -> bool {
        self.0.starts_with(&other.0)
    }
}

impl Zone {
    pub(super) fn build(origin: &Name, components: &Components, addresses: &Addresses) -> Self {
        // DNS cannot tell apart the components whose names differ only in case.
        let mut merged = HashMap::<String, Vec<&Location>>::default();
        for (component, locations) in components {
            let same = merged.entry(component.to_ascii_lowercase()).or_default();
            same.extend(locations.iter());
        }
        let mut builder = Builder {
            zone: Self::default(),
            origin,
            addresses,
        };
        builder.node(origin);
        for (component, locations) in &merged {
            builder.add_addresses(component, locations);
            builder.add_services(component, locations);
        }
        for node in builder.zone.nodes.values_mut() {
            node.sort();
        }
        builder.zone
    }

    pub(super) fn get(&self, key: &Key) -> Option<&Node> {
        self.nodes.get(key)
    }
}

impl Node {
    fn add(&mut self, addresses: &[IpAddr]) {
        for address in addresses {
            match address.to_canonical() {
                IpAddr::V4(address) => self.ipv4.push(address),
                IpAddr::V6(address) => self.ipv6.push(address),
            }
        }
    }

    /// DNS allows no record twice, and two locations may differ only in their wire.
    fn sort(&mut self) {
        self.ipv4.sort();
        self.ipv4.dedup();
        self.ipv6.sort();
        self.ipv6.dedup();
        let order = |record: &SRV| (record.priority, Key::of(&record.target).0, record.port);
        self.services.sort_by_cached_key(order);
        self.services.dedup();
    }
}

impl Builder<'_> {
    fn add_addresses(&mut self, component: &str, locations: &[&Location]) {
        let Some(name) = self.name_within(component) else {
            return;
        };
        let best_tier = locations.iter().map(|location| location.tier()).min();
        let addresses: Vec<IpAddr> = locations
            .iter()
            .filter(|location| Some(location.tier()) == best_tier)
            .flat_map(|location| self.addresses_of(&location.host()))
            .collect();
        self.node(&name).add(&addresses);
    }

    fn add_services(&mut self, component: &str, locations: &[&Location]) {
        let Some(name) = self.name_within(&format!("_{component}._tcp")) else {
            return;
        };
        // A priority cannot be negative, so a negative tier raises them all.
        let lowest = locations.iter().map(|one| one.tier()).fold(0, i64::min);
        let mut services = Vec::new();
        for location in locations {
            let priority = location.tier().saturating_sub(lowest);
            let priority = priority.try_into().unwrap_or(u16::MAX);
            if let Some(target) = self.add_target(&location.host()) {
                services.push(SRV::new(priority, EQUAL_WEIGHT, location.port(), target));
            }
        }
        self.node(&name).services.extend(services);
    }

    /// A name for `host` that the client can resolve. An address or a short name gets one in this
    /// zone.
    fn add_target(&mut self, host: &str) -> Option<Name> {
        let addresses = self.addresses_of(host);
        let label = match host.parse() {
            Ok(IpAddr::V4(_)) => host.replace('.', "-"),
            Ok(IpAddr::V6(address)) => address.segments().map(|part| format!("{part:x}")).join("-"),
            Err(_) if host.contains('.') || addresses.is_empty() => {
                return name_of(host.strip_suffix('.').unwrap_or(host));
            }
            Err(_) => host.into(),
        };
        let name = self.name_within(&format!("{label}.{HOSTS_LABEL}"))?;
        self.node(&name).add(&addresses);
        Some(name)
    }

    fn addresses_of(&self, host: &str) -> Vec<IpAddr> {
        match host.parse() {
            Ok(address) => vec![address],
            Err(_) => self.addresses.get(host).cloned().unwrap_or_default(),
        }
    }

    fn name_within(&self, text: &str) -> Option<Name> {
        name_of(text)?.append_domain(self.origin).ok()
    }

    /// The node of `name`. The names above it are created too, since a resolver that got NXDOMAIN
    /// for one of them would not ask further.
    fn node(&mut self, name: &Name) -> &mut Node {
        let key = Key::of(name);
        let mut end = 0;
        while let Some(length) = key.0.get(end) {
            self.zone.nodes.entry(Key(key.0[..end].into())).or_default();
            end += 1 + usize::from(*length);
        }
        self.zone.nodes.entry(key).or_default()
    }
}

/// The name for `text`, or `None` if a label is empty or too long.
fn name_of(text: &str) -> Option<Name> {
    Name::from_labels(text.split('.').map(str::as_bytes)).ok()
}
