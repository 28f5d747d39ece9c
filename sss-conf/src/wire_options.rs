//! The settings that the built-in wires take in their `<wire>` element.
//!
//! A third-party wire needs no entry here: it reads its own settings with `Config::wire_option`. A
//! new built-in wire goes into [`BUILT_IN_WIRES`], and its settings into `sss-conf.xsd` too.

use std::collections::BTreeMap;

use sss_schemas::Quoted;

/// The attributes of one `<wire>` element, other than `protocol`.
pub(crate) type WireOptions = BTreeMap<String, String>;

/// How many typing mistakes a name may have and still suggest a built-in wire.
const MAX_EDIT_DISTANCE: usize = 2;

/// The wires of the first release, whose settings are checked when `sss.conf` is read.
///
/// This list cannot grow: a program may have its own wire under any other name, with settings of its
/// own. A later built-in wire calls `Config::check_wire_options` when it is used.
pub(crate) const RESERVED_NAMES: [&str; 6] =
    ["basic", "challenge", "http", "memfrob", "ssl", "sssrmap"];

struct BuiltInWire {
    protocol: &'static str,
    required: &'static [&'static str],
    optional: &'static [&'static str],
}

const BUILT_IN_WIRES: &[BuiltInWire] = &[
    BuiltInWire {
        protocol: "challenge",
        required: &[],
        optional: &["secret-file"],
    },
    BuiltInWire {
        protocol: "ssl",
        required: &["ca-file", "cert-file", "key-file"],
        optional: &[],
    },
    BuiltInWire {
        protocol: "munge",
        required: &[],
        optional: &["daemon-user", "rules-file", "socket"],
    },
    BuiltInWire {
        protocol: "sssrmap",
        required: &[],
        optional: &["dialect"],
    },
    BuiltInWire::without_options("basic"),
    BuiltInWire::without_options("memfrob"),
    BuiltInWire::without_options("http"),
];

impl BuiltInWire {
    const fn without_options(protocol: &'static str) -> Self {
        Self {
            protocol,
            required: &[],
            optional: &[],
        }
    }

    fn find(protocol: &str) -> Option<&'static Self> {
        BUILT_IN_WIRES.iter().find(|wire| wire.protocol == protocol)
    }
}

/// Checks the settings of a built-in wire. Any other wire may have any settings.
pub(crate) fn check_options(protocol: &str, options: &WireOptions) -> Result<(), String> {
    let Some(&BuiltInWire {
        required, optional, ..
    }) = BuiltInWire::find(protocol)
    else {
        return Ok(());
    };
    let known = [required, optional].concat();
    if let Some(name) = options.keys().find(|name| !known.contains(&name.as_str())) {
        let known = if known.is_empty() {
            "none".into()
        } else {
            known.join(", ")
        };
        return Err(format!(
            "the {protocol} wire has no setting {}; it has {known}",
            Quoted(name)
        ));
    }
    if let Some(name) = required.iter().find(|name| !options.contains_key(**name)) {
        return Err(format!("the {protocol} wire needs the attribute {name}"));
    }
    match options.get("dialect").map(String::as_str) {
        None | Some("standard" | "chunked") => Ok(()),
        Some(other) => Err(format!(
            "dialect must be standard or chunked, not {}",
            Quoted(other)
        )),
    }
}

/// If `protocol` is not built in, returns a built-in wire that it may be a misspelling of: one with
/// a similar name, or one that takes these very options.
pub(crate) fn suggest_built_in(protocol: &str, options: &WireOptions) -> Option<&'static str> {
    if BuiltInWire::find(protocol).is_some() {
        return None;
    }
    let is_likely = |built_in: &&str| {
        strsim::damerau_levenshtein(protocol, built_in) <= MAX_EDIT_DISTANCE
            || !options.is_empty() && check_options(built_in, options).is_ok()
    };
    BUILT_IN_WIRES
        .iter()
        .map(|wire| wire.protocol)
        .find(is_likely)
}
