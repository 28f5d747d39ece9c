//! The daemons' commands, written out by hand for a [`Cluster`].

use crate::{Cluster, DIRECTORY, EVENTS, Element, tag};

/// The names and values of some attributes.
pub type Fields<'a> = [(&'a str, &'a str)];

/// A request with one item: `request("get-location", &[("host", "*")])`.
pub fn request(command: &str, fields: &Fields<'_>) -> String {
    request_with(command, &[], fields)
}

/// A [`request`] with options on its root.
pub fn request_with(command: &str, options: &Fields<'_>, fields: &Fields<'_>) -> String {
    tag(
        command,
        options,
        &tag(command.split_once('-').unwrap().1, fields, ""),
    )
}

/// An `add-event` from the component `nsm`, with one event for each of `data`.
pub fn add_events(options: &Fields<'_>, data: impl IntoIterator<Item = impl ToString>) -> String {
    let event = |data: String| {
        tag(
            "event",
            &[
                ("component", "nsm"),
                ("msg", "changed"),
                ("data", &data),
                ("time", "t"),
            ],
            "",
        )
    };
    tag(
        "add-event",
        options,
        &data
            .into_iter()
            .map(|data| event(data.to_string()))
            .collect::<String>(),
    )
}

/// Returns `defaults`, overridden and extended by `fields`.
pub fn with_defaults<'a>(defaults: &Fields<'a>, fields: &Fields<'a>) -> Vec<(&'a str, &'a str)> {
    defaults
        .iter()
        .filter(|(name, _)| fields.iter().all(|(given, _)| given != name))
        .chain(fields)
        .copied()
        .collect()
}

/// Each number as text.
pub fn numbers(numbers: impl IntoIterator<Item = usize>) -> Vec<String> {
    numbers
        .into_iter()
        .map(|number| number.to_string())
        .collect()
}

impl Cluster {
    /// Adds a location of `component`, by default at `basic://localhost:1`.
    #[track_caller]
    pub fn register(&self, component: &str, fields: &Fields<'_>) -> Element {
        let defaults = [
            ("component", component),
            ("host", "localhost"),
            ("port", "1"),
            ("protocol", "basic"),
        ];
        self.ok(
            DIRECTORY,
            request("add-location", &with_defaults(&defaults, fields)),
        )
    }

    /// Gets the locations of `component` that match `fields`.
    #[track_caller]
    pub fn find(&self, component: &str, fields: &Fields<'_>) -> Element {
        self.ok(
            DIRECTORY,
            request(
                "get-location",
                &with_defaults(&[("component", component)], fields),
            ),
        )
    }

    /// The `msg` of each event that the directory has published about `component`.
    #[track_caller]
    pub fn announcements(&self, component: &str) -> Vec<String> {
        self.ok(
            EVENTS,
            request(
                "get-event",
                &[("component", DIRECTORY), ("msg", "*"), ("data", component)],
            ),
        )
        .column("msg")
    }

    /// Publishes [`add_events`].
    #[track_caller]
    pub fn publish(&self, data: impl IntoIterator<Item = impl ToString>) {
        self.ok(EVENTS, add_events(&[("echo", "false")], data));
    }

    /// Gets the cached events of `nsm`.
    #[track_caller]
    pub fn cached(&self, options: &Fields<'_>) -> Element {
        self.ok(
            EVENTS,
            request_with("get-event", options, &[("component", "nsm"), ("data", "*")]),
        )
    }

    /// The cursor at the end of the log.
    #[track_caller]
    pub fn cursor(&self) -> String {
        self.cached(&[("since", "now")]).attributes["cursor"].clone()
    }

    /// Subscribes `notify`, by default to every event of `nsm`.
    #[track_caller]
    pub fn subscribe(&self, notify: &str, fields: &Fields<'_>) -> Element {
        let defaults = [
            ("component", "nsm"),
            ("msg", "*"),
            ("data", "*"),
            ("notify", notify),
        ];
        self.ok(
            EVENTS,
            request("add-subscription", &with_defaults(&defaults, fields)),
        )
    }

    /// One field of each subscription of `notify`, sorted. A missing one is empty.
    #[track_caller]
    pub fn subscriptions(&self, notify: &str, field: &str) -> Vec<String> {
        let reply = self.ok(
            EVENTS,
            request(
                "get-subscription",
                &with_defaults(&[(field, "*")], &[("notify", notify)]),
            ),
        );
        let mut values: Vec<String> = reply
            .children
            .iter()
            .map(|row| row.get(field).unwrap_or_default().into())
            .collect();
        values.sort();
        values
    }
}
