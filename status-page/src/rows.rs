//! Items as rows of JSON, in the form that the page's scripts put into tables.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Map, Value};
use sss_schemas::{Field, Item, Location};

/// How many rows a table shows at once.
pub(super) const PAGE_ROWS: usize = 100;
const MAX_CELL_BYTES: usize = 300;

/// A location, as the page shows it.
#[derive(Clone, Debug)]
pub struct ListedLocation {
    /// The location.
    pub location: Arc<Location>,
    /// The time that its lease has left, if that is known.
    pub lease_left: Option<Duration>,
}

/// A location's fields, and as `left` the seconds that its lease has left.
pub(super) fn location_row(listed: &ListedLocation) -> Map<String, Value> {
    let mut row = item_row(&listed.location);
    if let Some(left) = listed.lease_left {
        row.insert("left".into(), left.as_secs_f64().ceil().into());
    }
    row
}

/// Every field that `item` has, by its XML name. A column of `index.html` picks one with
/// `data-field`.
pub(super) fn item_row<I: Item>(item: &I) -> Map<String, Value> {
    I::Field::ALL
        .iter()
        .filter_map(|field| Some((field.name().into(), truncate(&item.get(*field)?).into())))
        .collect()
}

/// Shortens a value to what a cell can show.
pub(super) fn truncate(value: &str) -> String {
    match value.floor_char_boundary(MAX_CELL_BYTES) {
        end if end < value.len() => format!("{}…", &value[..end]),
        _ => value.into(),
    }
}
