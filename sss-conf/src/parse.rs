//! The format of `sss.conf`.

use std::collections::BTreeMap;
use std::path::Path;

use sss_schemas::xml::{self, Element, Node, Reader, SyntaxError};
use sss_schemas::{Field, Location, LocationField, Quoted};

use crate::access::Rule;
use crate::{Config, ConfigError};

const BUILT_IN_WIRES: [&str; 6] = ["challenge", "ssl", "sssrmap", "basic", "memfrob", "http"];

/// A cause, and its offset in the text.
struct Mistake(usize, String);

impl From<SyntaxError> for Mistake {
    fn from(error: SyntaxError) -> Self {
        Self(error.offset(), error.to_string())
    }
}

pub(crate) fn parse(bytes: &[u8], path: &Path) -> Result<Config, ConfigError> {
    let report = |text: &[u8], Mistake(offset, cause)| {
        let before = &text[..offset.min(text.len())];
        let count = |ending: u8| before.iter().filter(|byte| **byte == ending).count();
        ConfigError::Mistake {
            path: path.to_owned(),
            line: 1 + count(b'\n').max(count(b'\r')),
            cause,
        }
    };
    let text = xml::decode(bytes).map_err(|error| report(bytes, error.into()))?;
    let config = read_document(&text, path).map_err(|mistake| report(text.as_bytes(), mistake))?;
    warn_of_misspelt_wires(&config);
    Ok(config)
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

fn read_document(text: &str, path: &Path) -> Result<Config, Mistake> {
    xml::root_name(text)?;
    let (mut reader, root) = Reader::open(text)?;
    if root.name != "locations" {
        return Err(Mistake(
            root.offset,
            format!("the root must be <locations>, not {}", Quoted(root.name)),
        ));
    }
    if let Some((name, _)) = root.attributes.clone().next().transpose()? {
        return Err(Mistake(
            root.offset,
            format!("<locations> takes no attribute, but has {}", Quoted(name)),
        ));
    }
    let mut config = Config {
        path: path.to_owned(),
        locations: Vec::new(),
        wires: BTreeMap::new(),
        rules: Vec::new(),
    };
    loop {
        let start = reader.offset();
        match reader.node()? {
            Node::Close => return Ok(config),
            Node::Text(words) if words.trim().is_empty() => {}
            Node::Text(words) => {
                let line = words.trim().lines().next().unwrap_or_default();
                let start = start + text[start..reader.offset()].rfind(line).unwrap_or(0);
                let advice = "a comment is written <!-- like this -->";
                return Err(Mistake(
                    start,
                    format!("unexpected text {}; {advice}", Quoted(line)),
                ));
            }
            Node::Open(element) => {
                let start = element.offset;
                reader.skip_element()?;
                let whole = &text[start..reader.offset()];
                match element.name {
                    "location" => {
                        read_location(whole).map(|location| config.locations.push(location))
                    }
                    "wire" => add_wire(&mut config, element, whole),
                    "access" if has_content(whole) => Err(
                        "the parts of <access> are attributes, so it can have no content".into(),
                    ),
                    "access" => Rule::parse(element.attributes.flatten())
                        .map(|rule| config.rules.push(rule)),
                    other => Err(format!(
                        "expected <location>, <wire> or <access>, not {}",
                        Quoted(other)
                    )),
                }
                .map_err(|cause| Mistake(start, cause))?;
            }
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
    check_options(&protocol, &options)?;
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

fn has_content(element: &str) -> bool {
    let Ok((mut reader, _)) = Reader::open(element) else {
        return false;
    };
    loop {
        match reader.node() {
            Ok(Node::Text(text)) if text.trim().is_empty() => {}
            other => return !matches!(other, Ok(Node::Close)),
        }
    }
}

/// The required and the optional settings of a built-in wire.
fn settings_of(protocol: &str) -> Option<(&'static [&'static str], &'static [&'static str])> {
    Some(match protocol {
        "challenge" => (&[], &["secret-file"]),
        "ssl" => (&["ca-file", "cert-file", "key-file"], &[]),
        "sssrmap" => (&[], &["dialect"]),
        "basic" | "memfrob" | "http" => (&[], &[]),
        _ => return None,
    })
}

/// Checks the settings of a built-in wire. Those of any other are its own business.
fn check_options(protocol: &str, options: &BTreeMap<String, String>) -> Result<(), String> {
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
