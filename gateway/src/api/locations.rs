//! `/v1/locations`.

use hyper::StatusCode;
use sss_json::to_json;
use sss_wire::{Location, LocationFilter, SERVICE_DIRECTORY};

use super::access::Caller;
use super::posting::read_body;
use super::query::{Query, check_count};
use crate::context::Context;
use crate::http::{Request, Response, respond};
use crate::input::{LOCATION_FIELDS, read_locations};
use crate::problem::Problem;

type Setter = fn(LocationFilter, String) -> LocationFilter;

const FILTERS: [(&str, Setter); LOCATION_FIELDS.len()] = [
    ("component", LocationFilter::component),
    ("host", LocationFilter::host),
    ("port", LocationFilter::port),
    ("protocol", LocationFilter::protocol),
    ("schema_version", LocationFilter::schema_version),
    ("tier", LocationFilter::tier),
    ("ttl", LocationFilter::ttl),
    ("meta", LocationFilter::meta),
    ("down", LocationFilter::down),
    ("user", LocationFilter::user),
];

pub(super) async fn list(context: &Context, request: Request) -> Result<Response, Problem> {
    let query = read_query(&request)?;
    let filters = filters_in(context, &query, query.flag("all")?).await?;
    let found = context
        .list_locations(context.client.get_locations(&filters))
        .await?;
    let body = context
        .reply_budget
        .try_hold(to_array(context, found).await?)?;
    Ok(respond(StatusCode::OK, "application/json", body))
}

pub(super) async fn add(
    context: &Context,
    caller: &Caller,
    request: Request,
) -> Result<Response, Problem> {
    caller.rights.check_registering_any()?;
    let wire = context.client.wires().default_wire()?;
    let read = move |headers: &_, body: &_| read_locations(headers, body, &wire);
    let (locations, _charge) = read_body(context, request, read).await?;
    caller.rights.check_registering(&locations)?;
    if !locations.is_empty() {
        context
            .ask(SERVICE_DIRECTORY, context.client.add_locations(&locations))
            .await?;
    }
    report_change(context, StatusCode::CREATED, locations).await
}

pub(super) async fn delete(
    context: &Context,
    caller: &Caller,
    request: Request,
) -> Result<Response, Problem> {
    let query = read_query(&request)?;
    check_deleting(&query)?;
    caller.rights.check_registering_any()?;
    let mut filters = filters_in(context, &query, true).await?;
    if !caller.rights.may_register_all() {
        // Delete only the locations that were checked, and none that somebody adds meanwhile.
        let found = context
            .list_locations(context.client.get_locations(&filters))
            .await?;
        caller.rights.check_registering(&found)?;
        filters = found.iter().map(exact_filter).collect();
    }
    let removed = if filters.is_empty() {
        Vec::new()
    } else {
        context
            .list_locations(context.client.delete_locations(&filters))
            .await?
    };
    report_change(context, StatusCode::OK, removed).await
}

/// Refuses the mistakes that would empty the directory.
fn check_deleting(query: &Query) -> Result<(), Problem> {
    let mut values = Vec::new();
    for (name, _) in FILTERS {
        // A script's variable that is not set would select all that lack the field.
        if query.get(name) == Some("") {
            return Err(Problem::bad_request(format!("{name} is empty")));
        }
        values.extend(query.get(name));
    }
    let is_wildcard = |value: &&str| value.contains('*') && value.chars().all(|c| "*?".contains(c));
    let is_confirmed = query.flag("all")? && !values.is_empty();
    if values.iter().all(is_wildcard) && !is_confirmed {
        return Err(Problem::bad_request(
            "this would delete every location; narrow it with a parameter such as component or \
             host, or give component=*&all=true",
        ));
    }
    Ok(())
}

fn read_query(request: &Request) -> Result<Query, Problem> {
    let mut names = FILTERS.map(|(name, _)| name).to_vec();
    names.push("all");
    Query::read(request, &names)
}

async fn filters_in(
    context: &Context,
    query: &Query,
    includes_down: bool,
) -> Result<Vec<LocationFilter>, Problem> {
    let mut filter = LocationFilter::all();
    if includes_down {
        filter = filter.including_down();
    }
    for (name, set) in FILTERS {
        if let Some(value) = query.get(name) {
            filter = set(filter, value.into());
        }
    }
    let expand = move || check_count(filter.expand_host_lists()?);
    context.compute(expand).await
}

/// A filter that matches this location and no other.
fn exact_filter(location: &Location) -> LocationFilter {
    LocationFilter::all()
        .component(location.component())
        .host(location.host())
        .port(location.port())
        .protocol(location.protocol())
        .schema_version(location.schema_version().unwrap_or_default())
        .exact()
}

/// Lists the locations that a request has changed. The change is already made, so this waits for
/// room in the budget, where a listing would refuse.
async fn report_change(
    context: &Context,
    status: StatusCode,
    locations: Vec<Location>,
) -> Result<Response, Problem> {
    let text = to_array(context, locations).await?;
    let body = context.reply_budget.hold(text).await;
    Ok(respond(status, "application/json", body))
}

async fn to_array(context: &Context, mut locations: Vec<Location>) -> Result<String, Problem> {
    const MAX_INLINE_LOCATIONS: usize = 100;
    let is_short = locations.len() <= MAX_INLINE_LOCATIONS;
    let mut write = move || {
        Location::sort(&mut locations);
        let objects: Vec<String> = locations.iter().map(to_object).collect();
        Ok(format!("[{}]\n", objects.join(",\n")))
    };
    if is_short {
        write()
    } else {
        context.compute(write).await
    }
}

fn to_object(location: &Location) -> String {
    let fields = LOCATION_FIELDS.into_iter();
    to_json(fields.filter_map(|(name, field)| Some((name, location.value(field)?))))
}
