//! The fields of a location: their names, which values are valid, and how values are compared.
//!
//! The steps for adding a field are at the top of `mod.rs`.

use std::borrow::Cow;
use std::net::{IpAddr, Ipv6Addr};
use std::num::{NonZeroU16, NonZeroU32};

use crate::field::{check_value, fields, is_wildcard};
use crate::message::parse_number;
use crate::{Field, Quoted, Refusal};

fields! {
    /// The fields of a [`Location`](crate::Location).
    LocationField, "location" in "locations";
    base {
        /// The component's name.
        Component = "component",
        /// A host name or address.
        Host = "host",
        /// A TCP port.
        Port = "port",
        /// The name of the wire on which the component listens.
        Protocol = "protocol" | "proto",
        /// The version of the component's messages.
        SchemaVersion = "schema_version" | "sversion",
        /// The order of preference. Clients try lower tiers first.
        Tier = "tier",
    }
    extensions {
        /// The term of the location's lease, in seconds.
        Ttl = "ttl",
        /// Any text, for other components to read.
        Meta = "meta",
        /// The reason why the location should not be called just now.
        Down = "down",
        /// The uid that the component runs as. The directory records it on the `munge` wire.
        User = "user",
    }

    const HIDDEN_BY: Option<Self> = Some(Self::Down);

    fn is_opt_in(self) -> bool {
        matches!(self, Self::Down | Self::User)
    }

    fn is_host(self) -> bool {
        self == Self::Host
    }

    #[inline]
    fn normalize(self, value: &str) -> Cow<'_, str> {
        match self {
            Self::Host => normalize_host(value),
            Self::Protocol => normalize_protocol(value),
            Self::Port | Self::Ttl | Self::User => normalize_number(value),
            _ => value.into(),
        }
    }
}

/// Refuses a value that a location cannot have in `field`.
pub(super) fn validate(field: LocationField, value: &str) -> Result<(), Refusal> {
    use LocationField::*;
    check_value(field, value)?;
    let problem = match field {
        Component | Protocol | SchemaVersion | Tier => problem_with_name(value),
        Host => problem_with_name(value).or_else(|| problem_with_host(value)),
        Port => {
            parse_number::<NonZeroU16>("port", value, "a number from 1 to 65535")?;
            None
        }
        Ttl => {
            parse_number::<NonZeroU32>("ttl", value, "a whole number of seconds, at least 1")?;
            None
        }
        Meta => None,
        Down => value.trim_ascii().is_empty().then_some("is empty"),
        User => {
            let uid = parse_number::<u32>("user", value, "a uid, which is a number")?;
            // To MUNGE, the largest number means any user.
            (uid == u32::MAX).then_some("is no uid")
        }
    };
    let Some(problem) = problem else {
        return Ok(());
    };
    let name = field.name();
    Err(Refusal::invalid(format!(
        "the {name} {} {problem}; give the location's real {name}",
        Quoted(value)
    )))
}

fn problem_with_name(name: &str) -> Option<&'static str> {
    if name.trim_ascii().is_empty() {
        Some("is empty")
    } else if is_wildcard(name) {
        Some("is a wildcard")
    } else {
        None
    }
}

fn problem_with_host(host: &str) -> Option<&'static str> {
    if host.contains(|c: char| c.is_whitespace() || c == '*' || c == '?') {
        return Some("is not a host name or address");
    }
    let address: IpAddr = normalize_host(host).parse().ok()?;
    address
        .to_canonical()
        .is_unspecified()
        .then_some("cannot be connected to")
}

/// Converts a host to lower case, and an IPv6 address to its canonical form with no brackets.
fn normalize_host(host: &str) -> Cow<'_, str> {
    if !host.contains(':') {
        return lower_case(host);
    }
    let bare = strip_address_brackets(host).unwrap_or(host);
    match bare.parse::<Ipv6Addr>() {
        Ok(address) => address.to_string().into(),
        Err(_) => lower_case(bare),
    }
}

/// Strips the brackets from `[fe80::1]`, but not from a glob that begins and ends with a host
/// range, such as `[1-2]::[5-9]`.
fn strip_address_brackets(host: &str) -> Option<&str> {
    let inner = host.strip_prefix('[')?.strip_suffix(']')?;
    let in_first_brackets = inner.split(']').next()?;
    in_first_brackets.contains(':').then_some(inner)
}

/// Converts the name of a wire to lower case, and a historic name to today's.
fn normalize_protocol(protocol: &str) -> Cow<'_, str> {
    let protocol = lower_case(protocol);
    match &*protocol {
        "sssbase" => "basic".into(),
        "ssschallenge" => "challenge".into(),
        _ => protocol,
    }
}

/// Strips white space, a plus sign and leading zeros. Text that is not a number stays as it is.
fn normalize_number(text: &str) -> Cow<'_, str> {
    let digits = text.trim_ascii().trim_start_matches(['+', '0']);
    if !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()) {
        digits.into()
    } else {
        text.into()
    }
}

/// Allocates only if the value may change. The fold has no early exit, so it is vectorized.
fn lower_case(value: &str) -> Cow<'_, str> {
    let may_change = value.bytes().fold(false, |found, byte| {
        found | byte.is_ascii_uppercase() | !byte.is_ascii()
    });
    if may_change {
        value.to_lowercase().into()
    } else {
        value.into()
    }
}
