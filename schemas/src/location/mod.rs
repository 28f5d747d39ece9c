//! A location: where one instance of a component listens.
//!
//! A [`Location`] holds one optional text value for each [`LocationField`]. Every value has passed
//! `fields::validate`, and the four required fields are always present.
//!
//! # Adding a field
//!
//! The XML codec, patterns, the Prometheus labels, and the directory's table, journal and checks
//! all go by `LocationField::ALL`, and need no change. These steps remain:
//!
//! 1. **Declare it** in `fields.rs`, at the end of `extensions`. Give it an arm in `validate`, and
//!    one in `normalize` if two spellings can mean the same. List it in `is_opt_in`: otherwise
//!    every request names the field with no way to fall back, and older directories refuse them all.
//! 2. **Add a getter** to `Location`, like [`Location::meta`]. [`Location::with`] already sets any
//!    field. Leave the field out of `IDENTITY` and [`Location::FIELDS_IN_EVENTS`], whose comments
//!    say why. So a change to this field alone is stored, but publishes no event.
//! 3. **Let clients ask for it.** The directory returns an opt-in field only to a filter that asks.
//!    - In `filter.rs`, add a method that selects by the field, like `user`.
//!    - In `Client::get_locations` (`sss-wire/src/client/mod.rs`), add the field to both lists that
//!      go to `get_locations_showing`. Otherwise it stays empty in `sss-ctl`, the gateway and the
//!      status page. A directory that is too old for the field then costs each look-up one more
//!      request. The reply to a delete has an opt-in field only if its filter names it.
//! 4. **Edit the XSD files** in `xsd/`. Add an element to `LocationElement` in
//!    `extended/directory-fields.xsd`, and an attribute to `GivenLocation` in
//!    `extended/directory-inbound.xsd`, to `location` in `extended/directory-outbound.xsd`, and to
//!    `StaticLocation` in `sss-conf.xsd`. If a static location may not have the field, skip that
//!    last one and refuse the field in `read_location` in `sss-conf`. If it may, say in
//!    `docs/configuration.md` that older programs refuse an `sss.conf` that uses the field.
//! 5. **Announce it** in `EXTENSIONS`, in `service-directory/src/service/daemon.rs`.
//! 6. **Decide on the stored format.** The `Serialize` below stores a location as a map from names
//!    to text, so old state loads with no migration. But an older release silently drops the names
//!    that it does not know, which affects replicas during an upgrade.
//!    - If that loss is harmless, the format version stays as it is.
//!    - If not, make `ServiceDirectory::add` refuse the field until the journal's format includes
//!      it, as it does for `down`. `service-directory/src/record.rs` says when that means raising
//!      `Format::CURRENT`.
//! 7. **Expose it** in the places that have their own list of fields:
//!    - JSON: `LOCATION_FIELDS`, `FILTERS` and `openapi.json` in `gateway/`. A field is a JSON
//!      string unless it is in `NUMBER_FIELDS`, in `json/src/write.rs`.
//!    - `sss-ctl`: in `cli/src/commands/locations/mod.rs`, a flag in `Details` with its arm in
//!      `Details::get`, and one in `Filters`. The table's columns are in `cli/src/output/row.rs`.
//!    - Libraries: the component builder in `sss-wire/`, and `ssslib/python/sss/`.
//!    - The status page: a last column in both tables of locations in
//!      `status-page/src/page/index.html`, and the fields that its text filter
//!      searches, in `status-page/src/tables.rs`.
//!    - Prometheus's discovery: `FILTER_FIELDS` in `service-directory/src/admin.rs`, and
//!      `docs/monitoring.md`, if its query is to filter by the field.
//!    - DNS: `gateway/src/dns/zone.rs`, if the field should affect the gateway's answers.
//!
//!    `git grep -iw meta -- gateway cli sss-wire ssslib docs` shows how `meta` is exposed.
//! 8. **Document and test it.** In `docs/protocol.md`, update the list of extensions, the table of
//!    fields with the sentence below it, and the fields that publish no event. `docs/sss-ctl.md`
//!    lists the flags. Add cases to `tests/codec/locations.rs` in this crate. The tests there fail
//!    if you skip `is_opt_in` or an XSD file under `extended/`. Nothing checks the lists of step 7, so
//!    also add cases to `tests/tests/ctl/locations.rs` and `tests/tests/gateway/routes.rs`.

mod fields;
mod filter;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use compact_str::{CompactString, ToCompactString};
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

pub use self::fields::LocationField;
use self::fields::LocationField::*;
pub use self::filter::{LocationFilter, LocationMatcher};
use crate::message::{Message, Row, Shape, UnknownNames};
use crate::pattern::natural_order;
use crate::{Field, Item, Refusal};

const REQUIRED: [LocationField; 4] = [Component, Host, Port, Protocol];

/// The fields that tell one location from another. Adding a location replaces the one that agrees
/// with it in all of these. Clients and stored journals rely on that, so the list cannot change.
const IDENTITY: [LocationField; 5] = [Component, Host, Port, Protocol, SchemaVersion];

/// Where one instance of a component listens.
///
/// Every location has a component name, a host, a port and a protocol, which is the name of a wire.
/// [`LocationField`] lists the optional fields too. Each value is checked when it is set, and keeps
/// the spelling in which it was given.
///
/// ```
/// # use sss_schemas::{Location, LocationField};
/// let location = Location::new("scheduler", "Head1", 7435, "challenge")?
///     .with(LocationField::Tier, "2")?;
/// assert_eq!(location.to_string(), "challenge://head1:7435");
/// assert_eq!(location.tier(), 2);
/// # Ok::<(), sss_schemas::Refusal>(())
/// ```
///
/// Contributors will find the steps for adding a field in `schemas/src/location/mod.rs`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location {
    /// Indexed by [`Field::index`].
    values: [Option<CompactString>; LocationField::ALL.len()],
}

impl Location {
    /// The fields in the `body` of the directory's events. A change to any other field is stored,
    /// but is not announced as `location-changed`.
    ///
    /// The list cannot grow, since released clients read that body with [`Location::from_xml`],
    /// which refuses a field that it does not know.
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

    /// Creates a location with the four required fields.
    pub fn new(component: &str, host: &str, port: u16, protocol: &str) -> Result<Self, Refusal> {
        let port = port.to_compact_string();
        Self::from_fields([
            (Component, component),
            (Host, host),
            (Port, &port),
            (Protocol, protocol),
        ])
    }

    /// Creates a location from the text of its fields. Of two values for one field, the later
    /// counts.
    #[doc(hidden)]
    pub fn from_fields<'v>(
        fields: impl IntoIterator<Item = (LocationField, &'v str)>,
    ) -> Result<Self, Refusal> {
        let mut location = Self {
            values: Default::default(),
        };
        for (field, value) in fields {
            location.set(field, value)?;
        }
        for field in REQUIRED {
            if location.value(field).is_none() {
                let message = format!("this location needs the field {}", field.name());
                return Err(Refusal::invalid(message));
            }
        }
        Ok(location)
    }

    /// Sets one field, or refuses a value that is not valid for it.
    pub fn with(mut self, field: LocationField, value: &str) -> Result<Self, Refusal> {
        self.set(field, value)?;
        Ok(self)
    }

    /// Gives the location a lease with this term, rounded up to whole seconds. The directory
    /// removes a location whose lease is not renewed in time.
    pub fn with_ttl(self, ttl: Duration) -> Result<Self, Refusal> {
        let seconds = ttl.as_secs_f64().ceil().min(1e9);
        self.with(Ttl, &seconds.to_string())
    }

    /// Marks the location as down for `reason`, or as up if that is `None`.
    pub fn with_down(mut self, reason: Option<&str>) -> Result<Self, Refusal> {
        match reason {
            Some(reason) => self.set(Down, reason)?,
            None => self.values[Down.index()] = None,
        }
        Ok(self)
    }

    /// Reads a `<location>` element, such as the `body` of one of the directory's events. An
    /// unknown field is refused.
    pub fn from_xml(text: &str) -> Result<Self, Refusal> {
        let row = Message::open(text, UnknownNames::Refuse)?.into_row()?;
        Self::from_row(&row, None)
    }

    pub(crate) fn from_row(
        row: &Row<'_, LocationField>,
        default_protocol: Option<&str>,
    ) -> Result<Self, Refusal> {
        row.refuse_pattern_syntax()?;
        let given = LocationField::ALL.iter().filter_map(|&field| {
            let default = default_protocol.filter(|_| field == Protocol);
            Some((field, row.value(field).or(default)?))
        });
        Self::from_fields(given)
    }

    /// The component's name.
    pub fn component(&self) -> &str {
        self.value(Component).unwrap_or_default()
    }

    /// The host in lower case, and without the brackets of an IPv6 address.
    pub fn host(&self) -> Cow<'_, str> {
        self.normalized(Host)
    }

    /// The TCP port.
    pub fn port(&self) -> u16 {
        self.number(Port).unwrap_or_default()
    }

    /// The canonical name of the wire on which the component listens.
    pub fn protocol(&self) -> Cow<'_, str> {
        self.normalized(Protocol)
    }

    /// The version of the component's messages.
    pub fn schema_version(&self) -> Option<&str> {
        self.value(SchemaVersion)
    }

    /// The order of preference: clients try lower tiers first. A tier that is missing or is not a
    /// number counts as 1.
    pub fn tier(&self) -> i64 {
        self.number(Tier).unwrap_or(1)
    }

    /// The term of the location's lease. Without a lease, a location stays until it is deleted.
    pub fn ttl(&self) -> Option<Duration> {
        self.number(Ttl).map(Duration::from_secs)
    }

    /// The text that the component has registered for others to read.
    pub fn meta(&self) -> Option<&str> {
        self.value(Meta)
    }

    /// The reason why the location is down, or `None` if it is up. A look-up finds a location that
    /// is down only with [`including_down`](crate::Filter::including_down).
    pub fn down(&self) -> Option<&str> {
        self.value(Down)
    }

    /// The uid that the component runs as. On the `munge` wire, a call goes to no other user.
    pub fn user(&self) -> Option<u32> {
        self.number(User)
    }

    /// Returns a field's value as it was given, not normalized.
    #[inline]
    pub fn value(&self, field: LocationField) -> Option<&str> {
        self.values[field.index()].as_deref()
    }

    /// `host:port`, with an IPv6 address in brackets.
    pub fn authority(&self) -> String {
        let host = self.host();
        let port = self.port();
        if host.contains(':') {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        }
    }

    /// Sorts a list for people to read: by component, tier, host and port, with `node9` before
    /// `node10`.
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

    /// The normalized values that tell this location from others.
    #[doc(hidden)]
    pub fn identity(&self) -> [Cow<'_, str>; 5] {
        IDENTITY.map(|field| self.normalized(field))
    }

    /// Whether adding `other` would replace this location.
    #[doc(hidden)]
    pub fn has_identity_of(&self, other: &Self) -> bool {
        self.agrees_in(other, &IDENTITY)
    }

    /// Whether the two agree, apart from spelling, in all of [`Location::FIELDS_IN_EVENTS`].
    #[doc(hidden)]
    pub fn agrees_in_event_fields(&self, other: &Self) -> bool {
        self.agrees_in(other, Self::FIELDS_IN_EVENTS)
    }

    /// Whether the two agree, apart from spelling, in all of `fields`.
    #[doc(hidden)]
    pub fn agrees_in(&self, other: &Self, fields: &[LocationField]) -> bool {
        fields.iter().all(|&field| {
            self.value(field) == other.value(field)
                || self.normalized(field) == other.normalized(field)
        })
    }

    /// Writes the `<location>` element, with every field that has a value.
    pub fn to_xml(&self) -> String {
        let mut out = String::with_capacity(160);
        Shape::of(LocationField::ALL).write(&mut out, self);
        out
    }

    /// The total length of the values in bytes, which is what limits and quotas count.
    #[doc(hidden)]
    pub fn size(&self) -> usize {
        self.values.iter().flatten().map(CompactString::len).sum()
    }

    fn set(&mut self, field: LocationField, value: &str) -> Result<(), Refusal> {
        fields::validate(field, value)?;
        self.values[field.index()] = Some(value.into());
        Ok(())
    }

    /// Returns a field in the form in which it is compared. A missing field is empty.
    #[inline]
    fn normalized(&self, field: LocationField) -> Cow<'_, str> {
        field.normalize(self.value(field).unwrap_or_default())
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

/// A location is a map from field names to text. This is also its form in the directory's journal,
/// so stored locations still load when a field is added.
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

/// Names that this release does not know are dropped, and the other values are validated again.
impl<'de> Deserialize<'de> for Location {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let map = BTreeMap::<CompactString, CompactString>::deserialize(deserializer)?;
        let known = map
            .iter()
            .filter_map(|(name, value)| Some((LocationField::from_name(name)?, value.as_str())));
        Self::from_fields(known).map_err(de::Error::custom)
    }
}
