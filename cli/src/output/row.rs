//! The [`Row`] trait for anything that is listed, and how a row is written in JSON and in XML.

use std::borrow::Cow;

use sss_schemas::{
    EventField, Field, Item, LocationField, MaintenanceField, SubscriptionField, xml,
};

use super::escape::printable_xml;

/// Names and values. A field with no value is left out.
pub(crate) type Fields<'a> = Vec<(&'static str, Cow<'a, str>)>;

/// One entry of a listing.
pub(crate) trait Row {
    /// The name of a row's XML element.
    const ELEMENT: &'static str;
    /// The name of the XML element around the rows.
    const LIST: &'static str;
    /// The fields that a table shows, from left to right.
    const COLUMNS: &'static [&'static str];

    fn fields(&self) -> Fields<'_>;
}

/// The table columns for one of the protocol's kinds of item.
///
/// JSON and XML show every field, but a table shows only those that are named here. Free text comes
/// last, where its length does no harm.
pub(crate) trait Columns {
    const COLUMNS: &'static [&'static str];
}

impl Columns for LocationField {
    const COLUMNS: &[&str] = &[
        "component",
        "host",
        "port",
        "protocol",
        "tier",
        "schema_version",
        "ttl",
        "user",
        "down",
        "meta",
    ];
}

impl Columns for MaintenanceField {
    const COLUMNS: &[&str] = &["host", "component", "reason"];
}

impl Columns for EventField {
    const COLUMNS: &[&str] = &["seq", "time", "component", "msg", "data", "body"];
}

impl Columns for SubscriptionField {
    const COLUMNS: &[&str] = &[
        "notify",
        "stream",
        "component",
        "msg",
        "data",
        "matching",
        "matches",
        "delivered",
        "failures",
        "lag",
        "last",
    ];
}

impl<I: Item<Field: Columns>> Row for I {
    const ELEMENT: &str = I::Field::ELEMENT;
    const LIST: &str = I::Field::LIST;
    const COLUMNS: &[&str] = I::Field::COLUMNS;

    fn fields(&self) -> Fields<'_> {
        I::Field::ALL
            .iter()
            .filter_map(|field| Some((field.name(), self.get(*field)?)))
            .collect()
    }
}

pub(crate) fn to_json(row: &impl Row) -> String {
    sss_json::to_json(row.fields())
}

pub(super) fn to_xml<R: Row>(row: &R) -> String {
    let mut attributes = String::new();
    for (name, value) in row.fields() {
        xml::write_attribute(&mut attributes, name, &value);
    }
    format!("<{}{}/>", R::ELEMENT, printable_xml(&attributes))
}
