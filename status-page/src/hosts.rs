//! The map of the cluster: which hosts there are, and the state of each.
//!
//! A host is known from a location, from a maintenance mark, or from a *report*, which is the
//! latest event such as `node-down` that has the host as its `data`.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use serde_json::{Value, json};
use sss_daemon::search::{self, Budget, ITEM_STEPS, Stop};
use sss_schemas::pattern::{HostList, Meter, Pattern, PatternSet, natural_order};
use sss_schemas::{Item, LocationField, Syntax};
use sss_wire::{
    Client, Error, Event, EventFilter, Maintenance, Paging, Refusal, RefusalKind, Since,
};

use crate::rows::{ListedLocation, PAGE_ROWS, location_row, truncate};
use crate::text_filter::TextFilter;

const REPORT_MSG_GLOB: &str = "node-*";
const REPORTED_UP: &str = "node-up";
const REPORTED_DOWN: &str = "node-down";
/// A browser draws no more than this many cells in good time. The rest are only counted.
const MAX_CELLS: usize = 30_000;
const MAX_REPORTS: usize = 300_000;
const PAGE_EVENTS: u64 = 10_000;
/// The most text that the host lists of all marks are expanded to.
const MAX_EXPANDED_BYTES: usize = 4 << 20;
const MAX_NAME_BYTES: usize = 255;
const MAX_REASONS: usize = 8;

/// The state of a host's cell. Where several apply, the greatest is shown.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum HostState {
    #[default]
    Up,
    /// The latest report is neither `node-up` nor `node-down`.
    Reported,
    ReportedDown,
    /// One of the host's locations is down.
    Down,
    Maintenance,
}

#[derive(Default)]
struct Host {
    state: HostState,
    /// Sentences about the host, for its panel of details.
    reasons: Vec<String>,
    /// Indexes into [`ClusterMap::locations`].
    locations: Vec<usize>,
}

pub(super) struct ClusterMap {
    /// In natural order.
    hosts: Vec<(String, Host)>,
    locations: Arc<Vec<ListedLocation>>,
    /// A note for the viewer, if the reports are incomplete.
    problem: Option<String>,
}

/// A host's name, for patterns to match.
struct HostName<'a>(&'a str);

impl ClusterMap {
    /// Builds the map. This computes for a long time, so run it off the serving thread.
    pub(super) async fn build(
        client: Client,
        locations: Arc<Vec<ListedLocation>>,
    ) -> Result<Self, Error> {
        let marks = match client.get_maintenance().await {
            // A directory of the first release has none.
            Err(error) if error.refusal_kind() == Some(&RefusalKind::UnknownCommand) => Vec::new(),
            marks => marks?,
        };
        let mut hosts = BTreeMap::<String, Host>::new();
        add_locations(&mut hosts, &locations, &marks);
        let problem = match fetch_reports(&client).await {
            Ok(reports) => {
                for report in &reports {
                    add_report(&mut hosts, report);
                }
                (reports.len() >= MAX_REPORTS).then(|| "Not all reports are shown.".to_owned())
            }
            Err(error) => Some(format!("What was last reported is not shown: {error}")),
        };
        add_marks(&mut hosts, &marks)?;
        let mut hosts = Vec::from_iter(hosts);
        hosts.sort_by_cached_key(|(name, _)| natural_order(name));
        Ok(Self {
            hosts,
            locations,
            problem,
        })
    }

    /// Answers `/api/hosts`. It counts the hosts that pass `text_filter` by state, and lists them,
    /// or only those in `only_state`.
    pub(super) async fn cells(
        self: Arc<Self>,
        text_filter: TextFilter,
        only_state: Option<String>,
    ) -> Result<Value, Refusal> {
        let select = move |budget: &mut Budget| {
            let mut counts = BTreeMap::<&str, usize>::new();
            let mut cells = Vec::new();
            let mut left_out = 0;
            for (name, host) in &self.hosts {
                budget.spend(ITEM_STEPS * text_filter.cost_factor())?;
                if !text_filter.matches_any_field(&HostName(name), &[LocationField::Host]) {
                    continue;
                }
                let state = host.state.name();
                *counts.entry(state).or_default() += 1;
                match only_state.as_deref() {
                    Some(wanted) if wanted != state => {}
                    _ if cells.len() == MAX_CELLS => left_out += 1,
                    _ => cells.push([name, state]),
                }
            }
            Ok::<_, Stop>(json!({
                "total": self.hosts.len(),
                "counts": counts,
                "cells": cells,
                "leftOut": left_out,
                "problem": self.problem,
            }))
        };
        search::run(|| select.clone()).await
    }

    /// Returns the state, the reasons and the locations of one host.
    pub(super) fn describe(&self, name: &str) -> Value {
        let found = self.hosts.iter().find(|(known, _)| known == name);
        let Some((_, host)) = found else {
            return json!({"state": null, "reasons": [], "locations": []});
        };
        let indexes = host.locations.iter().take(PAGE_ROWS);
        let locations: Vec<_> = indexes
            .map(|index| location_row(&self.locations[*index]))
            .collect();
        json!({"state": host.state.name(), "reasons": host.reasons, "locations": locations})
    }
}

impl HostState {
    fn name(self) -> &'static str {
        match self {
            Self::Up => "up",
            Self::Reported => "reported",
            Self::ReportedDown => "reported-down",
            Self::Down => "down",
            Self::Maintenance => "maintenance",
        }
    }
}

impl Host {
    fn add_reason(&mut self, state: HostState, reason: String) {
        self.state = self.state.max(state);
        if self.reasons.len() < MAX_REASONS {
            self.reasons.push(truncate(&reason));
        }
    }
}

impl Item for HostName<'_> {
    type Field = LocationField;

    fn get(&self, field: LocationField) -> Option<Cow<'_, str>> {
        (field == LocationField::Host).then(|| self.0.into())
    }
}

/// Finds or adds a host, by its name in lower case as in the directory. Returns `None` for text
/// that is too long or too short to be a host's name.
fn host_entry<'h>(hosts: &'h mut BTreeMap<String, Host>, name: &str) -> Option<&'h mut Host> {
    (1..=MAX_NAME_BYTES)
        .contains(&name.len())
        .then(|| hosts.entry(name.to_lowercase()).or_default())
}

fn add_locations(
    hosts: &mut BTreeMap<String, Host>,
    all: &[ListedLocation],
    marks: &[Maintenance],
) {
    let marked: HashSet<&str> = marks.iter().map(Maintenance::reason).collect();
    for (index, ListedLocation { location, .. }) in all.iter().enumerate() {
        let Some(host) = host_entry(hosts, &location.host()) else {
            continue;
        };
        host.locations.push(index);
        match location.down() {
            Some(reason) if marked.contains(reason) => host.state = HostState::Maintenance,
            Some(reason) => host.add_reason(
                HostState::Down,
                format!("{} is down: {reason}", location.component()),
            ),
            None => {}
        }
    }
}

fn add_report(hosts: &mut BTreeMap<String, Host>, report: &Event) {
    let state = match report.msg() {
        REPORTED_UP => HostState::Up,
        REPORTED_DOWN => HostState::ReportedDown,
        _ => HostState::Reported,
    };
    if let Some(host) = host_entry(hosts, report.data()) {
        host.add_reason(
            state,
            format!("{} last reported {}", report.component(), report.msg()),
        );
    }
}

fn add_marks(hosts: &mut BTreeMap<String, Host>, marks: &[Maintenance]) -> Result<(), Refusal> {
    let of_whole_hosts = marks.iter().filter(|mark| mark.component() == "*");
    let mut globs_by_reason = BTreeMap::<&str, Vec<&str>>::new();
    let mut bytes_left = MAX_EXPANDED_BYTES;
    for mark in of_whole_hosts {
        let listed = HostList::parse(mark.host()).and_then(HostList::without_wildcards);
        let names = listed.and_then(|(list, _)| list.expand(bytes_left));
        let Some(names) = names.ok().filter(|names| !names.is_empty()) else {
            globs_by_reason
                .entry(mark.reason())
                .or_default()
                .push(mark.host());
            continue;
        };
        bytes_left = bytes_left.saturating_sub(names.iter().map(String::len).sum());
        // A host's addresses are marked along with its name, and should not get cells of their own.
        for name in names {
            if (name.parse::<IpAddr>().is_err() || hosts.contains_key(&name))
                && let Some(host) = host_entry(hosts, &name)
            {
                host.add_reason(
                    HostState::Maintenance,
                    format!("in maintenance: {}", mark.reason()),
                );
            }
        }
    }
    // A glob that cannot be listed covers the hosts that are known in other ways.
    for (reason, globs) in globs_by_reason {
        let pattern = |glob| Pattern::new([(LocationField::Host, glob)], Syntax::Glob);
        let patterns = PatternSet::new(globs.into_iter().map(pattern))?;
        for (name, host) in &mut *hosts {
            if patterns.first_match(&HostName(name)).is_some() {
                host.add_reason(HostState::Maintenance, format!("in maintenance: {reason}"));
            }
        }
    }
    Ok(())
}

/// Fetches the reports: for each component and host, the latest event, if that is a `node-*`.
async fn fetch_reports(client: &Client) -> Result<Vec<Event>, Error> {
    let filters = [EventFilter::all().msg(REPORT_MSG_GLOB).glob()];
    let mut paging = Paging::default().only_latest().with_limit(PAGE_EVENTS);
    let mut reports = Vec::new();
    loop {
        let page = client.get_events(&filters, paging).await?;
        // A body may be large, and is not shown here.
        let brief = |event: &Event| Event::new(event.component(), event.msg(), event.data());
        let of_hosts = page
            .events
            .iter()
            .filter(|event| event.data().len() <= MAX_NAME_BYTES);
        reports.extend(of_hosts.map(brief));
        if !page.more || reports.len() >= MAX_REPORTS {
            return Ok(reports);
        }
        paging.since = Some(Since::Cursor(page.cursor));
    }
}
