//! The daemons.

use anyhow::Result;

use super::{Broker, EventStore, KIND, SOURCE, STAMP, Subscribing, System, node_name};
use crate::connection::{Exchange, Reply};
use crate::deployment::Deployment;

/// The daemons on one wire. The peers run with no authentication, so the comparison uses `basic`.
pub(crate) struct Sss(pub(crate) &'static str);

impl Sss {
    pub(crate) const DEFAULT: Self = Self("challenge");

    /// A command with `content`, whose reply has `having` and ends with `ending`.
    pub(crate) fn command(
        command: &str,
        options: &str,
        content: &str,
        having: &str,
        ending: &'static str,
    ) -> Exchange {
        let message = format!("<{command}{options}>{content}</{command}>");
        Exchange::new(format!("{} {message}", message.len()), having, ending)
    }

    /// Adds or renews a location for each of `nodes`, with `more` attributes.
    pub(crate) fn add_locations(nodes: impl IntoIterator<Item = usize>, more: &str) -> Exchange {
        let location = |node: usize| {
            let host = node_name(node);
            format!(
                r#"<location component="agent-{node:07}" host="{host}.cluster" port="7435" protocol="challenge" schema_version="1.0" tier="1"{more}/>"#
            )
        };
        Self::command(
            "add-location",
            "",
            &nodes.into_iter().map(location).collect::<String>(),
            "<location ",
            "</locations>",
        )
    }
}

impl System for Sss {
    fn name(&self) -> &'static str {
        "SSS"
    }

    fn version(&self) -> Option<String> {
        Some(env!("CARGO_PKG_VERSION").into())
    }

    fn deploy(&self, synced: bool) -> Result<Deployment> {
        Deployment::sss(self.0, synced)
    }

    fn challenges(&self) -> bool {
        self.0 == "challenge"
    }

    fn register(&self, _: usize, node: usize) -> Option<Exchange> {
        Some(Self::add_locations([node], ""))
    }

    fn look_up(&self, _: usize, node: usize) -> Option<Exchange> {
        let pattern = format!(
            r#"<location component="agent-{node:07}" host="*" port="*" protocol="*" schema_version="*" tier="*"/>"#
        );
        Some(Self::command(
            "get-location",
            "",
            &pattern,
            &node_name(node),
            "</locations>",
        ))
    }

    fn as_broker(&self) -> Option<&dyn Broker> {
        Some(self)
    }
}

impl Broker for Sss {
    fn publish(&self, _: usize, nodes: &[usize], _: bool) -> Exchange {
        let event = |node: &usize| {
            format!(
                r#"<event component="{SOURCE}" msg="{KIND}" data="{}" time="{STAMP}"/>"#,
                node_name(*node)
            )
        };
        Self::command(
            "add-event",
            r#" echo="false""#,
            &nodes.iter().map(event).collect::<String>(),
            "",
            "<events/>",
        )
    }

    fn subscribe(&self, client: usize, subjects: Option<&[String]>) -> Subscribing {
        let one = |data: &String| {
            let syntax = if data.contains('[') {
                r#" syntax="glob""#
            } else {
                ""
            };
            format!(
                r#"<subscription component="{SOURCE}" msg="{KIND}" data="{data}" notify="listener-{client}"{syntax}/>"#
            )
        };
        let all = subjects
            .unwrap_or(&["*".into()])
            .iter()
            .map(one)
            .collect::<String>();
        let wire = self.0;
        let register = move |port| {
            let location = format!(
                r#"<location component="listener-{client}" host="127.0.0.1" port="{port}" protocol="{wire}"/>"#
            );
            Self::command("add-location", "", &location, "", "</locations>")
        };
        Subscribing::CalledBack {
            register: Box::new(register),
            subscribe: Self::command("add-subscription", "", &all, "", "</subscriptions>"),
        }
    }
}

impl EventStore for Sss {
    fn store(&self, _: usize, text: &str) -> Exchange {
        let event =
            format!(r#"<event component="{SOURCE}" msg="{KIND}" data="node" body="{text}"/>"#);
        Self::command("add-event", r#" echo="false""#, &event, "", "<events/>")
    }

    fn read_oldest(&self, _: usize, count: usize) -> Exchange {
        let options = format!(r#" since="start" limit="{count}""#);
        let pattern = format!(r#"<event component="{SOURCE}" msg="*" data="*" body="*"/>"#);
        Exchange {
            reply: Reply::Ending("</events>"),
            ..Self::command("get-event", &options, &pattern, "", "")
        }
    }
}
