//! Locations in the format of Prometheus's HTTP service discovery.

use serde_json::{Map, Value, json};
use sss_schemas::pattern::Pattern;
use sss_schemas::{Field, Item, Location, LocationField, Refusal, Syntax};

use super::routes::Query;
use crate::Listed;
use crate::search::Turn;

const FILTERED: [LocationField; 4] = [
    LocationField::Component,
    LocationField::Host,
    LocationField::Protocol,
    LocationField::Tier,
];

/// A target for each location that passes the globs in `query`.
pub(super) async fn targets(
    all: impl FnOnce() -> Vec<Listed>,
    query: Query<'_>,
) -> Result<String, Refusal> {
    let globs = query.read(FILTERED.map(Field::name))?;
    let given = FILTERED
        .into_iter()
        .zip(&globs)
        .filter_map(|(field, glob)| Some((field, glob.as_deref()?)));
    let pattern = Pattern::new(given, Syntax::Glob)?;
    let turn = Turn::take().await?;
    let locations = all();
    turn.run(move |mut deadline| {
        let mut groups = Vec::new();
        for (location, _) in locations {
            deadline.check()?;
            groups.extend(
                pattern
                    .matches(&*location)
                    .then(|| group(&location).to_string()),
            );
        }
        Ok(format!("[{}]\n", groups.join(",\n")))
    })
    .await
}

/// Prometheus drops labels that start with `__meta_`, unless the scrape's own rules keep them.
fn group(location: &Location) -> Value {
    let label = |field: &LocationField| {
        Some((
            format!("__meta_sss_{}", field.name()),
            field.normalize(&location.get(*field)?).into(),
        ))
    };
    let labels: Map<String, Value> = LocationField::ALL.iter().filter_map(label).collect();
    json!({"targets": [location.authority()], "labels": labels})
}
