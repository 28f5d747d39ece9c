//! The format of `sss.conf`.

use std::collections::BTreeMap;
use std::path::Path;

use sss_schemas::xml::Element;
use sss_schemas::{Field, Location, LocationField, Quoted};

use crate::access::{Holder, Rule};
use crate::document::{self, has_content};
use crate::{Config, ConfigError};

const BUILT_IN_WIRES: [&str; 7] = [
    "challenge",
    "ssl",
    "munge",
    "sssrmap",
    "basic",
    "memfrob",
    "http",
];

pub(crate) fn parse(bytes: &[u8], path: &Path) -> Result<Config, ConfigError> {
    let mut config = Config {
        path: path.to_owned(),
        locations: Vec::new(),
        wires: BTreeMap::new(),
        rules: Vec::new(),
    };
    document::read(bytes, path, "locations", |element, whole| {
        add_element(&mut config, element, whole)
    })?;
    warn_of_misspelt_wires(&config);
    Ok(config)
}

fn add_element(config: &mut Config, element: Element<'_>, whole: &str) -> Result<(), String> {
    match element.name {
        "location" => config.locations.push(read_location(whole)?),
        "wire" => add_wire(config, element, whole)?,
        "access" => {
            document::check_access_is_empty(whole)?;
            let rule = Rule::parse(Holder::Certificate, element.attributes.flatten())?;
            config.rules.push(rule);
        }
        other => {
            return Err(format!(
                "expected <location>, <wire> or <access>, not {}",
                Quoted(other)
            ));
        }
    }
    Ok(())
}

/// It is no error, since a program may bring wires of its own.
fn warn_of_misspelt_wires(config: &Config) {
    for (protocol, options) in &config.wires {
        let is_used = config
            .locations
            .iter()
            .any(|location| location.protocol() == **protocol);
        if settings_of(protocol).is_some() || is_used {
            continue;
        }
        let is_meant = |built_in: &&str| {
            strsim::damerau_levenshtein(protocol, built_in) <= 2
                || !options.is_empty() && check_options(built_in, options).is_ok()
        };
        if let Some(meant) = BUILT_IN_WIRES.into_iter().find(is_meant) {
            tracing::warn!(
                "{} configures the wire {}, which is not built in; did you mean {meant}?",
                config.path.display(),
                Quoted(protocol)
            );
        }
    }
}

fn read_location(text: &str) -> Result<Location, String> {
    let location = Location::from_xml(text).map_err(|refusal| refusal.message().to_owned())?;
    if location.ttl().is_some() {
        return Err("a static location cannot have a ttl; remove it".into());
    }
    if location.down().is_some() {
        return Err("a static location cannot be down; remove it instead".into());
    }
    Ok(location)
}

fn add_wire(config: &mut Config, element: Element<'_>, whole: &str) -> Result<(), String> {
    let mut options = BTreeMap::new();
    for (name, value) in element.attributes.flatten() {
        if value.is_empty() {
            return Err(format!("the {name} of this wire is empty"));
        }
        options.insert(name.to_owned(), value.into_owned());
    }
    let Some(protocol) = options
        .remove("protocol")
        .or_else(|| options.remove("proto"))
    else {
        return Err("this wire needs the attribute protocol".into());
    };
    let protocol = LocationField::Protocol.normalize(&protocol).into_owned();
    // A program of the first release may bring a wire of this name, with settings of its own. So
    // the built-in one checks them when it is used.
    if protocol != "munge" {
        check_options(&protocol, &options)?;
    }
    if has_content(whole) {
        return Err("the settings of a wire are attributes, so it can have no content".into());
    }
    match config.wires.insert(protocol.clone(), options) {
        Some(_) => Err(format!(
            "the wire {} is configured twice; keep one",
            Quoted(&protocol)
        )),
        None => Ok(()),
    }
}

/// The required and the optional settings of a built-in wire.
fn settings_of(protocol: &str) -> Option<(&'static [&'static str], &'static [&'static str])> {
    Some(match protocol {
        "challenge" => (&[], &["secret-file"]),
        "ssl" => (&["ca-file", "cert-file", "key-file"], &[]),
        "munge" => (&[], &["daemon-user", "rules-file", "socket"]),
        "sssrmap" => (&[], &["dialect"]),
        "basic" | "memfrob" | "http" => (&[], &[]),
        _ => return None,
    })
}

/// Checks the settings of a built-in wire. Those of any other are its own business.
pub(crate) fn check_options(
    protocol: &str,
    options: &BTreeMap<String, String>,
) -> Result<(), String> {
    let Some((required, optional)) = settings_of(protocol) else {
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
