//! Where one instance of a component listens.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::num::{NonZeroU16, NonZeroU32};
use std::time::Duration;

use compact_str::{CompactString, ToCompactString};
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::field::{check_value, fields, is_wildcard};
use crate::message::{Message, Row, Shape, Unknown, parse_number};
use crate::pattern::natural_order;
use crate::{Field, Item, Quoted, Refusal};

fields! {
    /// The fields of a [`Location`].
    LocationField, "location" in "locations";
    base {
        /// The component's name.
        Component = "component",
        /// A host name or address.
        Host = "host",
        /// A TCP port.
        Port = "port",
        /// The name of a wire.
        Protocol = "protocol" | "proto",
        /// The version of the component's messages.
        SchemaVersion = "schema_version" | "sversion",
        /// Lower tiers are tried first.
        Tier = "tier",
    }
    extensions {
        /// The lease, in seconds.
        Ttl = "ttl",
        /// Opaque text.
        Meta = "meta",
        /// Why nobody should call it just now.
        Down = "down",
        /// The uid of the user who runs it, which the directory records on the `munge` wire.
        User = "user",
    }

    const HIDING: Option<Self> = Some(Self::Down);
    const ON_REQUEST: Option<Self> = Some(Self::User);

    fn is_host(self) -> bool {
        self == Self::Host
    }

    #[inline]
    fn normalize(self, value: &str) -> Cow<'_, str> {
        match self {
            Self::Host => normal_host(value),
            Self::Protocol => normal_protocol(value),
            Self::Port | Self::Ttl | Self::User => normal_number(value),
            _ => value.into(),
        }
    }
}

use LocationField::*;

/// Where one instance of a component listens. Values stay as they were given, and are valid.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    values: [Option<CompactString>; LocationField::ALL.len()],
}

impl Location {
    /// All but `down` and `user`, which clients of the first release would refuse in the body of an event.
    #[doc(hidden)]
    pub const FIELDS_IN_EVENTS: &[LocationField] = &[
        Component,
        Host,
        Port,
        Protocol,
        SchemaVersion,
        Tier,
        Ttl,
        Meta,
    ];

    /// A location with the four fields that every one has.
    pub fn new(component: &str, host: &str, port: u16, protocol: &str) -> Result<Self, Refusal> {
        let port = port.to_compact_string();
        Self::from_fields([
            (Component, component),
            (Host, host),
            (Port, &port),
            (Protocol, protocol),
        ])
    }

    /// A location from the text of its fields. A later value replaces an earlier one.
    #[doc(hidden)]
    pub fn from_fields<'v>(
        fields: impl IntoIterator<Item = (LocationField, &'v str)>,
    ) -> Result<Self, Refusal> {
        let mut location = Self {
            values: Default::default(),
        };
        fields
            .into_iter()
            .try_for_each(|(field, value)| location.set(field, value))?;
        match [Component, Host, Port, Protocol]
            .into_iter()
            .find(|field| location.value(*field).is_none())
        {
            Some(field) => Err(Refusal::invalid(format!(
                "this location needs the field {}",
                field.name()
            ))),
            None => Ok(location),
        }
    }

    /// Sets one field.
    pub fn with(mut self, field: LocationField, value: &str) -> Result<Self, Refusal> {
        self.set(field, value).map(|()| self)
    }

    /// Gives it a lease of this term, rounded up to whole seconds.
    pub fn with_ttl(self, ttl: Duration) -> Result<Self, Refusal> {
        self.with(
            LocationField::Ttl,
            &ttl.as_secs_f64().ceil().min(1e9).to_string(),
        )
    }

    /// Lists it as down for this reason, or with `None` as up.
    pub fn with_down(mut self, reason: Option<&str>) -> Result<Self, Refusal> {
        self.values[Down.index()] = None;
        reason
            .into_iter()
            .try_fold(self, |location, reason| location.with(Down, reason))
    }

    fn set(&mut self, field: LocationField, value: &str) -> Result<(), Refusal> {
        check(field, value).map(|()| self.values[field.index()] = Some(value.into()))
    }

    /// Reads a `<location>` element, such as the `body` of the directory's events.
    pub fn from_xml(text: &str) -> Result<Self, Refusal> {
        Self::from_row(&Message::open(text, Unknown::Refuse)?.into_row()?, None)
    }

    pub(crate) fn from_row(
        row: &Row<'_, LocationField>,
        default_protocol: Option<&str>,
    ) -> Result<Self, Refusal> {
        row.refuse_pattern_marks()?;
        let value = |field| {
            row.value(field)
                .or(default_protocol.filter(|_| field == Protocol))
        };
        Self::from_fields(
            LocationField::ALL
                .iter()
                .filter_map(|field| Some((*field, value(*field)?))),
        )
    }

    /// The component's name.
    pub fn component(&self) -> &str {
        self.value(Component).unwrap_or_default()
    }

    /// The host in lower case, and without the brackets of an IPv6 address.
    pub fn host(&self) -> Cow<'_, str> {
        self.normal(Host)
    }

    /// The TCP port.
    pub fn port(&self) -> u16 {
        self.number(Port).unwrap_or_default()
    }

    /// The wire's canonical name.
    pub fn protocol(&self) -> Cow<'_, str> {
        self.normal(Protocol)
    }

    /// The version of the component's messages.
    pub fn schema_version(&self) -> Option<&str> {
        self.value(SchemaVersion)
    }

    /// The tier. One that is missing or not a number counts as 1.
    pub fn tier(&self) -> i64 {
        self.number(Tier).unwrap_or(1)
    }

    /// The term of its lease, if it has one.
    pub fn ttl(&self) -> Option<Duration> {
        self.number(Ttl).map(Duration::from_secs)
    }

    /// The text that its component left for others to read.
    pub fn meta(&self) -> Option<&str> {
        self.value(Meta)
    }

    /// Why it is down, if it is. Only a filter with [`including_down`](crate::Filter::including_down) finds it then.
    pub fn down(&self) -> Option<&str> {
        self.value(Down)
    }

    /// The uid of the user who runs it. On the `munge` wire, a call goes to no other user.
    pub fn user(&self) -> Option<u32> {
        self.number(User)
    }

    /// `host:port`, with an IPv6 address in brackets.
    pub fn authority(&self) -> String {
        let (host, port) = (self.host(), self.port());
        if host.contains(':') {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        }
    }

    /// Sorts a list for people to read: by component, tier, host and port, with `node9` before `node10`.
    pub fn sort(locations: &mut [Self]) {
        locations.sort_by_cached_key(|location| {
            (
                natural_order(location.component()),
                location.tier(),
                natural_order(&location.host()),
                location.port(),
            )
        });
    }

    /// A field in the form in which it is compared. A missing one is empty.
    #[inline]
    fn normal(&self, field: LocationField) -> Cow<'_, str> {
        field.normalize(self.value(field).unwrap_or_default())
    }

    /// The values that tell it from other locations, in the form in which they are compared.
    #[doc(hidden)]
    pub fn identity(&self) -> [Cow<'_, str>; 5] {
        [
            self.normal(Component),
            self.normal(Host),
            self.normal(Port),
            self.normal(Protocol),
            self.normal(SchemaVersion),
        ]
    }

    /// Whether adding `other` would replace this location.
    #[doc(hidden)]
    pub fn has_identity_of(&self, other: &Self) -> bool {
        self.agrees(other, &[Component, Host, Port, Protocol, SchemaVersion])
    }

    /// Whether the two differ at most in spelling, in being down, and in their user.
    #[doc(hidden)]
    pub fn is_equivalent(&self, other: &Self) -> bool {
        self.agrees(other, Self::FIELDS_IN_EVENTS)
    }

    /// The `<location>` element.
    pub fn to_xml(&self) -> String {
        let mut out = String::with_capacity(160);
        Shape::of(LocationField::ALL).write(&mut out, self);
        out
    }

    /// The bytes in all its values.
    #[doc(hidden)]
    pub fn size(&self) -> usize {
        self.values.iter().flatten().map(CompactString::len).sum()
    }

    fn agrees(&self, other: &Self, fields: &[LocationField]) -> bool {
        fields
            .iter()
            .all(|f| self.value(*f) == other.value(*f) || self.normal(*f) == other.normal(*f))
    }

    /// One field as it was given, if it has a value.
    #[inline]
    pub fn value(&self, field: LocationField) -> Option<&str> {
        self.values[field.index()].as_deref()
    }

    fn number<T: std::str::FromStr>(&self, field: LocationField) -> Option<T> {
        self.value(field)?.trim_ascii().parse().ok()
    }
}

impl Item for Location {
    type Field = LocationField;

    #[inline]
    fn get(&self, field: LocationField) -> Option<Cow<'_, str>> {
        self.value(field).map(Cow::Borrowed)
    }
}

/// Shows `wire://host:port`.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}://{}",
            self.protocol().escape_debug(),
            self.authority().escape_debug()
        )
    }
}

/// A map from field names to text, so that stored locations still load when a field is added.
impl Serialize for Location {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.values.iter().flatten().count()))?;
        for (field, value) in LocationField::ALL.iter().zip(&self.values) {
            if let Some(value) = value {
                map.serialize_entry(field.name(), value)?;
            }
        }
        map.end()
    }
}

impl<'de> Deserialize<'de> for Location {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let map = BTreeMap::<CompactString, CompactString>::deserialize(deserializer)?;
        let known = map
            .iter()
            .filter_map(|(name, value)| Some((LocationField::from_name(name)?, value.as_str())));
        Self::from_fields(known).map_err(de::Error::custom)
    }
}

fn check(field: LocationField, value: &str) -> Result<(), Refusal> {
    check_value(field, value)?;
    let problem = match field {
        Meta => return Ok(()),
        Port => {
            return parse_number::<NonZeroU16>("port", value, "a number from 1 to 65535").map(drop);
        }
        Ttl => {
            return parse_number::<NonZeroU32>(
                "ttl",
                value,
                "a whole number of seconds, at least 1",
            )
            .map(drop);
        }
        // To MUNGE, the largest number means anybody.
        User => match parse_number::<u32>("user", value, "a uid, which is a number")? {
            u32::MAX => "is no uid",
            _ => return Ok(()),
        },
        _ if value.trim_ascii().is_empty() => "is empty",
        Down => return Ok(()),
        _ if is_wildcard(value) => "is a wildcard",
        Host if value.contains(|c: char| c.is_whitespace() || c == '*' || c == '?') => {
            "is not a host name or address"
        }
        Host if normal_host(value)
            .parse::<IpAddr>()
            .is_ok_and(|address| address.to_canonical().is_unspecified()) =>
        {
            "cannot be connected to"
        }
        _ => return Ok(()),
    };
    let name = field.name();
    Err(Refusal::invalid(format!(
        "the {name} {} {problem}; give the location's real {name}",
        Quoted(value)
    )))
}

fn lower_case(value: &str) -> Cow<'_, str> {
    let changes = value.bytes().fold(false, |found, byte| {
        found | byte.is_ascii_uppercase() | !byte.is_ascii()
    });
    if changes {
        value.to_lowercase().into()
    } else {
        value.into()
    }
}

fn normal_host(host: &str) -> Cow<'_, str> {
    if !host.contains(':') {
        return lower_case(host);
    }
    // A glob may begin and end with a host range, whose brackets stay.
    let encloses = |inner: &&str| {
        inner
            .split(']')
            .next()
            .is_some_and(|start| start.contains(':'))
    };
    let bare = host
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
        .filter(encloses)
        .unwrap_or(host);
    bare.parse::<Ipv6Addr>()
        .map_or_else(|_| lower_case(bare), |address| address.to_string().into())
}

fn normal_protocol(protocol: &str) -> Cow<'_, str> {
    let protocol = lower_case(protocol);
    match &*protocol {
        "sssbase" => "basic".into(),
        "ssschallenge" => "challenge".into(),
        _ => protocol,
    }
}

fn normal_number(text: &str) -> Cow<'_, str> {
    let digits = text.trim_ascii().trim_start_matches(['+', '0']);
    if !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()) {
        digits.into()
    } else {
        text.into()
    }
}
