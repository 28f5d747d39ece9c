//! The directory's paths on the admin port: the status page, and Prometheus's service discovery.

use std::sync::Arc;

use serde_json::{Map, Value, json};
use sss_daemon::admin::{Content, Query, Routes, Visit};
use sss_daemon::search::{self, Budget, ITEM_STEPS, Source};
use sss_schemas::pattern::{Meter, Pattern, PatternSet, Subject, alternatives, combinations};
use sss_schemas::{Field, Item, Location, LocationField, Refusal};
use sss_status_page::{ListedLocation, StatusPage};
use sss_wire::Error;

use crate::listing;
use crate::service::ServiceDirectory;

const DISCOVERY_PATH: &str = "/sd/prometheus";
/// What it costs to write one target.
const GROUP_STEPS: usize = 2000;
const FILTERED: [LocationField; 4] = [
    LocationField::Component,
    LocationField::Host,
    LocationField::Protocol,
    LocationField::Tier,
];

impl Routes for ServiceDirectory {
    const PATHS: &'static [&'static str] = &["/", DISCOVERY_PATH];

    type Memory = StatusPage;

    async fn route(page: &StatusPage, visit: &Visit<'_, Self>) -> Result<Option<Content>, Error> {
        if visit.path == DISCOVERY_PATH {
            return Ok(Some(Content::json(targets(visit).await?)));
        }
        page.route(visit, locations(visit)).await
    }
}

async fn locations(visit: &Visit<'_, ServiceDirectory>) -> Result<Vec<ListedLocation>, Error> {
    let list = visit
        .read(|directory| {
            listing::with_leases(&directory.journal.state(), directory.context.leads())
        })
        .await?;
    Ok(visit.context().off_thread(async { list() }).await?)
}

/// A target for each location that passes the filters in the query.
async fn targets(visit: &Visit<'_, ServiceDirectory>) -> Result<String, Refusal> {
    let patterns = Arc::new(patterns_in(visit.query)?);
    let source = visit.read(|directory| directory.listed.clone()).await?;
    let prepare = || {
        let all = source.all();
        let patterns = patterns.clone();
        move |budget: &mut Budget| {
            let mut groups = Vec::new();
            for location in all() {
                budget.spend(ITEM_STEPS)?;
                if patterns.first_match_metered(&location, budget)?.is_some() {
                    budget.spend(GROUP_STEPS)?;
                    groups.push(group(&location).to_string());
                }
            }
            Ok(format!("[{}]\n", groups.join(",\n")))
        }
    };
    search::run(prepare).await
}

/// Each parameter may be a glob or a host list.
fn patterns_in(query: Query<'_>) -> Result<PatternSet<LocationField>, Refusal> {
    let mut fields = Vec::new();
    let mut readings = Vec::new();
    for (field, value) in FILTERED
        .into_iter()
        .zip(query.read(FILTERED.map(Field::name))?)
    {
        let Some(value) = value else { continue };
        let subject = match field {
            LocationField::Host => Subject::Host,
            _ => Subject::Text,
        };
        fields.push(field);
        readings.push(alternatives(&value, subject)?);
    }
    PatternSet::new(combinations(&readings)?.iter().map(|combination| {
        let values = combination.values.iter().map(String::as_str);
        Pattern::new(fields.iter().copied().zip(values), combination.syntax)
    }))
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
