//! The format of `sss.conf`: a `<locations>` root with `<location>`, `<wire>` and `<access>`
//! elements.

use std::collections::BTreeMap;
use std::path::Path;

use sss_schemas::xml::Element;
use sss_schemas::{Field, Location, LocationField, Quoted};

use crate::ConfigError;
use crate::access::{Principal, Rule};
use crate::document::{self, has_content};
use crate::wire_options::{RESERVED_NAMES, WireOptions, check_options, suggest_built_in};

/// What the elements of one file say.
#[derive(Default)]
pub(crate) struct Contents {
    pub(crate) locations: Vec<Location>,
    pub(crate) wires: BTreeMap<String, WireOptions>,
    pub(crate) rules: Vec<Rule>,
}

/// Reads a whole file. `path` is used only in errors and warnings.
pub(crate) fn parse(bytes: &[u8], path: &Path) -> Result<Contents, ConfigError> {
    let mut contents = Contents::default();
    document::read(bytes, path, "locations", |element, element_text| {
        add_element(&mut contents, element, element_text)
    })?;
    warn_of_misspelt_wires(&contents, path);
    Ok(contents)
}

fn add_element(
    contents: &mut Contents,
    element: Element<'_>,
    element_text: &str,
) -> Result<(), String> {
    match element.name {
        "location" => contents.locations.push(read_location(element_text)?),
        "wire" => add_wire(contents, element, element_text)?,
        "access" => {
            document::check_access_is_empty(element_text)?;
            let rule = Rule::parse(Principal::Certificate, element.attributes.flatten())?;
            contents.rules.push(rule);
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

/// An unknown wire draws only a warning, since a program may bring wires of its own.
fn warn_of_misspelt_wires(contents: &Contents, path: &Path) {
    for (protocol, options) in &contents.wires {
        let is_used = contents
            .locations
            .iter()
            .any(|location| location.protocol() == **protocol);
        if !is_used && let Some(meant) = suggest_built_in(protocol, options) {
            tracing::warn!(
                "{} configures the wire {}, which is not built in; did you mean {meant}?",
                path.display(),
                Quoted(protocol)
            );
        }
    }
}

/// Reads a static location. It may have any field that makes sense with no component to update it.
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

fn add_wire(
    contents: &mut Contents,
    element: Element<'_>,
    element_text: &str,
) -> Result<(), String> {
    let mut options = WireOptions::new();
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
    if RESERVED_NAMES.contains(&protocol.as_str()) {
        check_options(&protocol, &options)?;
    }
    if has_content(element_text) {
        return Err("the settings of a wire are attributes, so it can have no content".into());
    }
    if contents.wires.contains_key(&protocol) {
        return Err(format!(
            "the wire {} is configured twice; keep one",
            Quoted(&protocol)
        ));
    }
    contents.wires.insert(protocol, options);
    Ok(())
}
