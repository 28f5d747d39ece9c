//! The map of the cluster: which hosts there are, and how each stands.
//!
//! A host is known from a location, a maintenance mark, or the `data` of an event such as `node-down`.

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

use crate::tables::{ListedLocation, PAGE_ROWS, Sought, cut, location_row};

const REPORT_KINDS: &str = "node-*";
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

/// In rising order of precedence.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    #[default]
    Up,
    Reported,
    ReportedDown,
    Down,
    Maintenance,
}

#[derive(Default)]
struct Host {
    state: State,
    /// Why it has that state, and what else is known.
    reasons: Vec<String>,
    /// Indexes into [`Map::locations`].
    locations: Vec<usize>,
}

pub(super) struct Map {
    /// In natural order.
    hosts: Vec<(String, Host)>,
    locations: Arc<Vec<ListedLocation>>,
    /// What could not be found out.
    problem: Option<String>,
}

/// A host's name, for patterns to match.
struct Named<'a>(&'a str);

impl Map {
    /// It takes long, so run it on a thread of its own.
    pub(super) async fn draw(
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
        let problem = match reports(&client).await {
            Ok(reports) => {
                reports
                    .iter()
                    .for_each(|report| add_report(&mut hosts, report));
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

    /// The hosts that pass `sought`, counted by state, and of those the ones in the state `only`.
    pub(super) async fn cells(
        self: Arc<Self>,
        sought: Sought,
        only: Option<String>,
    ) -> Result<Value, Refusal> {
        let select = move |budget: &mut Budget| {
            let mut counts = BTreeMap::<&str, usize>::new();
            let mut cells = Vec::new();
            let mut left_out = 0;
            for (name, host) in &self.hosts {
                budget.spend(ITEM_STEPS * sought.weight())?;
                if !sought.is_in(&Named(name), &[LocationField::Host]) {
                    continue;
                }
                let state = host.state.name();
                *counts.entry(state).or_default() += 1;
                match only.as_deref() {
                    Some(only) if only != state => {}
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

    /// What is known of one host, but for its events.
    pub(super) fn describe(&self, name: &str) -> Value {
        let found = self.hosts.iter().find(|(known, _)| known == name);
        let Some((_, host)) = found else {
            return json!({"state": null, "reasons": [], "locations": []});
        };
        let shown = host.locations.iter().take(PAGE_ROWS);
        let locations: Vec<_> = shown
            .map(|index| location_row(&self.locations[*index]))
            .collect();
        json!({"state": host.state.name(), "reasons": host.reasons, "locations": locations})
    }
}

impl State {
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
    fn note(&mut self, state: State, reason: String) {
        self.state = self.state.max(state);
        if self.reasons.len() < MAX_REASONS {
            self.reasons.push(cut(&reason));
        }
    }
}

impl Item for Named<'_> {
    type Field = LocationField;

    fn get(&self, field: LocationField) -> Option<Cow<'_, str>> {
        (field == LocationField::Host).then(|| self.0.into())
    }
}

/// Names are compared in lower case, as the directory does. Longer text is no host's name.
fn entry<'h>(hosts: &'h mut BTreeMap<String, Host>, name: &str) -> Option<&'h mut Host> {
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
        let Some(host) = entry(hosts, &location.host()) else {
            continue;
        };
        host.locations.push(index);
        match location.down() {
            Some(reason) if marked.contains(reason) => host.state = State::Maintenance,
            Some(reason) => host.note(
                State::Down,
                format!("{} is down: {reason}", location.component()),
            ),
            None => {}
        }
    }
}

fn add_report(hosts: &mut BTreeMap<String, Host>, report: &Event) {
    let state = match report.msg() {
        REPORTED_UP => State::Up,
        REPORTED_DOWN => State::ReportedDown,
        _ => State::Reported,
    };
    if let Some(host) = entry(hosts, report.data()) {
        host.note(
            state,
            format!("{} last reported {}", report.component(), report.msg()),
        );
    }
}

fn add_marks(hosts: &mut BTreeMap<String, Host>, marks: &[Maintenance]) -> Result<(), Refusal> {
    let of_whole_hosts = marks.iter().filter(|mark| mark.component() == "*");
    let mut by_reason = BTreeMap::<&str, Vec<&str>>::new();
    let mut room = MAX_EXPANDED_BYTES;
    for mark in of_whole_hosts {
        let listed = HostList::parse(mark.host()).and_then(HostList::without_wildcards);
        let names = listed.and_then(|(list, _)| list.expand(room));
        let Some(names) = names.ok().filter(|names| !names.is_empty()) else {
            by_reason
                .entry(mark.reason())
                .or_default()
                .push(mark.host());
            continue;
        };
        room = room.saturating_sub(names.iter().map(String::len).sum());
        // A host's addresses are marked with it, and are no hosts of their own.
        for name in names {
            if (name.parse::<IpAddr>().is_err() || hosts.contains_key(&name))
                && let Some(host) = entry(hosts, &name)
            {
                host.note(
                    State::Maintenance,
                    format!("in maintenance: {}", mark.reason()),
                );
            }
        }
    }
    // A glob that cannot be listed covers the hosts that are known in other ways.
    for (reason, globs) in by_reason {
        let pattern = |glob| Pattern::new([(LocationField::Host, glob)], Syntax::Glob);
        let patterns = PatternSet::new(globs.into_iter().map(pattern))?;
        for (name, host) in &mut *hosts {
            if patterns.first_match(&Named(name)).is_some() {
                host.note(State::Maintenance, format!("in maintenance: {reason}"));
            }
        }
    }
    Ok(())
}

/// What each component has last said of each node.
async fn reports(client: &Client) -> Result<Vec<Event>, Error> {
    let filters = [EventFilter::all().msg(REPORT_KINDS).glob()];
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
