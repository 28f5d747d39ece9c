//! The directory's paths on the admin port: the status page, and Prometheus's service discovery.

use std::sync::Arc;

use serde_json::{Map, Value, json};
use sss_daemon::admin::{AdminRequest, Content, Query, Routes};
use sss_daemon::search::{self, Budget, ITEM_STEPS, Source};
use sss_schemas::pattern::{Meter, Pattern, PatternSet, Subject, alternatives, combinations};
use sss_schemas::{Field, Item, Location, LocationField, Refusal};
use sss_status_page::{ListedLocation, StatusPage};
use sss_wire::Error;

use crate::listing;
use crate::service::ServiceDirectory;

const DISCOVERY_PATH: &str = "/sd/prometheus";
/// What the search's budget is charged for writing one target group.
const TARGET_GROUP_STEPS: usize = 2000;
/// The fields that a query may filter on.
const FILTER_FIELDS: [LocationField; 4] = [
    LocationField::Component,
    LocationField::Host,
    LocationField::Protocol,
    LocationField::Tier,
];

impl Routes for ServiceDirectory {
    const PATHS: &'static [&'static str] = &["/", DISCOVERY_PATH];

    type Memory = StatusPage;

    async fn route(
        page: &StatusPage,
        request: &AdminRequest<'_, Self>,
    ) -> Result<Option<Content>, Error> {
        if request.path == DISCOVERY_PATH {
            return Ok(Some(Content::json(discover_targets(request).await?)));
        }
        page.route(request, locations(request)).await
    }
}

async fn locations(
    request: &AdminRequest<'_, ServiceDirectory>,
) -> Result<Vec<ListedLocation>, Error> {
    let list = request
        .read(|directory| {
            listing::with_leases(&directory.journal.state(), directory.context.leads())
        })
        .await?;
    Ok(request.context().off_thread(async { list() }).await?)
}

/// Lists the locations that pass the query's filters, in the JSON of Prometheus's HTTP discovery.
async fn discover_targets(request: &AdminRequest<'_, ServiceDirectory>) -> Result<String, Refusal> {
    let patterns = Arc::new(patterns_from_query(request.query)?);
    let source = request
        .read(|directory| directory.all_locations.clone())
        .await?;
    let prepare = || {
        let all = source.all();
        let patterns = patterns.clone();
        move |budget: &mut Budget| {
            let mut groups = Vec::new();
            for location in all() {
                budget.spend(ITEM_STEPS)?;
                if patterns.first_match_metered(&location, budget)?.is_some() {
                    budget.spend(TARGET_GROUP_STEPS)?;
                    groups.push(target_group(&location).to_string());
                }
            }
            Ok(format!("[{}]\n", groups.join(",\n")))
        }
    };
    search::run(prepare).await
}

/// Compiles the query's parameters, each of which may be a glob or a host list.
fn patterns_from_query(query: Query<'_>) -> Result<PatternSet<LocationField>, Refusal> {
    let mut fields = Vec::new();
    let mut choices = Vec::new();
    let values = query.read(FILTER_FIELDS.map(Field::name))?;
    for (field, value) in FILTER_FIELDS.into_iter().zip(values) {
        let Some(value) = value else { continue };
        let subject = match field {
            LocationField::Host => Subject::Host,
            _ => Subject::Text,
        };
        fields.push(field);
        choices.push(alternatives(&value, subject)?);
    }
    PatternSet::new(combinations(&choices)?.iter().map(|combination| {
        let values = combination.values.iter().map(String::as_str);
        Pattern::new(fields.iter().copied().zip(values), combination.syntax)
    }))
}

/// Describes one location, with a label for each field. Prometheus drops labels that start with
/// `__meta_`, unless the scrape's own rules keep them.
fn target_group(location: &Location) -> Value {
    let label = |field: &LocationField| {
        Some((
            format!("__meta_sss_{}", field.name()),
            field.normalize(&location.get(*field)?).into(),
        ))
    };
    let labels: Map<String, Value> = LocationField::ALL.iter().filter_map(label).collect();
    json!({"targets": [location.authority()], "labels": labels})
}
