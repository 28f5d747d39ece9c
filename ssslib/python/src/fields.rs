//! Locations, events and marks as the dictionaries from which the Python package builds its types.

use std::collections::HashMap;

use sss_schemas::{Field, Item};

/// The fields that an item has, by name.
pub(crate) type Fields = HashMap<&'static str, String>;

pub(crate) fn fields_of<I: Item>(item: &I) -> Fields {
    I::Field::ALL
        .iter()
        .filter_map(|field| Some((field.name(), item.get(*field)?.into_owned())))
        .collect()
}
