//! NATS: the core, which stores nothing, and JetStream with a stream for locations and one for
//! events.

use std::process::Command;

use anyhow::Result;

use super::{Broker, EventStore, KIND, SOURCE, STAMP, Subscribing, System, node_name};
use crate::connection::{Exchange, Reply};
use crate::deployment::{Deployment, version_of};

pub(crate) struct Nats;
pub(crate) struct JetStream;

impl System for Nats {
    fn name(&self) -> &'static str {
        "NATS"
    }

    fn version(&self) -> Option<String> {
        version_of("nats-server", "--version")
    }

    fn deploy(&self, _: bool) -> Result<Deployment> {
        deploy(false)
    }

    fn greeting(&self, client: usize) -> Option<Exchange> {
        Some(confirmed(format!(
            "CONNECT {{\"verbose\":false,\"headers\":true}}\r\nSUB reply.{client} r\r\n"
        )))
    }

    fn as_broker(&self) -> Option<&dyn Broker> {
        Some(self)
    }
}

impl Broker for Nats {
    fn publish(&self, _: usize, nodes: &[usize], _: bool) -> Exchange {
        confirmed(nodes.iter().map(|node| event(*node, "")).collect())
    }

    fn subscribe(&self, _: usize, subjects: Option<&[String]>) -> Subscribing {
        let all = subjects
            .unwrap_or(&["*".into()])
            .iter()
            .zip(1..)
            .map(|(subject, id)| format!("SUB {SOURCE}.{KIND}.{subject} {id}\r\n"))
            .collect();
        Subscribing::InPlace(vec![confirmed(all)])
    }
}

impl System for JetStream {
    fn name(&self) -> &'static str {
        "JetStream"
    }

    fn version(&self) -> Option<String> {
        Nats.version()
    }

    fn deploy(&self, _: bool) -> Result<Deployment> {
        deploy(true)
    }

    fn set_up(&self, synced: bool) -> Vec<Exchange> {
        let storage = if synced { "file" } else { "memory" };
        let create = |name: &str, subject: &str, limits: &str| {
            let stream = format!(
                r#"{{"name":"{name}","subjects":["{subject}.>"],"storage":"{storage}",{limits}}}"#
            );
            request(
                0,
                &format!("$JS.API.STREAM.CREATE.{name}"),
                &stream,
                "\"created\"",
            )
        };
        vec![
            create(
                "events",
                SOURCE,
                r#""max_msgs":1000000,"allow_direct":true"#,
            ),
            create(
                "places",
                "place",
                r#""max_msgs_per_subject":1,"allow_direct":true"#,
            ),
        ]
    }

    fn greeting(&self, client: usize) -> Option<Exchange> {
        Nats.greeting(client)
    }

    fn register(&self, client: usize, node: usize) -> Option<Exchange> {
        Some(request(
            client,
            &format!("place.agent-{node:07}"),
            &format!("{}.cluster 7435 challenge 1.0 1", node_name(node)),
            "\"seq\"",
        ))
    }

    fn look_up(&self, client: usize, node: usize) -> Option<Exchange> {
        let question =
            format!("PUB $JS.API.DIRECT.GET.places.place.agent-{node:07} reply.{client} 0\r\n\r\n");
        Some(Exchange::new(question, node_name(node), " 1.0 1\r\n"))
    }

    fn as_broker(&self) -> Option<&dyn Broker> {
        Some(self)
    }
}

impl Broker for JetStream {
    /// A stream stores in order, so only the last event asks for an acknowledgement.
    fn publish(&self, client: usize, nodes: &[usize], _: bool) -> Exchange {
        let reply_to = |position: usize| {
            if position == nodes.len() {
                format!("reply.{client} ")
            } else {
                String::new()
            }
        };
        Exchange::new(
            nodes
                .iter()
                .zip(1..)
                .map(|(node, position)| event(*node, &reply_to(position)))
                .collect::<String>(),
            "\"seq\"",
            "}\r\n",
        )
    }

    /// JetStream is compared only on workloads in which a subscriber takes everything.
    fn subscribe(&self, client: usize, _: Option<&[String]>) -> Subscribing {
        let consumer = format!(
            r#"{{"stream_name":"events","config":{{"deliver_subject":"feed.{client}","ack_policy":"none"}}}}"#
        );
        let create = request(
            client,
            "$JS.API.CONSUMER.CREATE.events",
            &consumer,
            "\"created\"",
        );
        Subscribing::InPlace(vec![confirmed(format!("SUB feed.{client} 1\r\n")), create])
    }
}

impl EventStore for JetStream {
    fn store(&self, client: usize, text: &str) -> Exchange {
        request(client, &format!("{SOURCE}.{KIND}.node"), text, "\"seq\"")
    }

    /// A message with no body ends the batch.
    fn read_oldest(&self, client: usize, count: usize) -> Exchange {
        let batch = format!(r#"{{"seq":1,"batch":{count}}}"#);
        Exchange {
            reply: Reply::Ending("\r\n\r\n\r\n"),
            ..request(client, "$JS.API.DIRECT.GET.events", &batch, "")
        }
    }
}

fn deploy(with_streams: bool) -> Result<Deployment> {
    let mut command = Command::new("nats-server");
    command.args(["--log", "/dev/null", "--config"]);
    Deployment::peer(command, |port, folder| {
        let streams = format!("jetstream {{ store_dir: {folder:?}, sync_interval: always }}");
        format!(
            "host: 127.0.0.1\nport: {port}\n{}\n",
            if with_streams { &streams } else { "" }
        )
    })
}

fn event(node: usize, reply_to: &str) -> String {
    format!(
        "PUB {SOURCE}.{KIND}.{} {reply_to}{}\r\n{STAMP}\r\n",
        node_name(node),
        STAMP.len()
    )
}

/// The core acknowledges nothing, but answers a ping only after all that came before it.
fn confirmed(commands: String) -> Exchange {
    Exchange::new(commands + "PING\r\n", "", "PONG\r\n")
}

fn request(client: usize, subject: &str, body: &str, having: &str) -> Exchange {
    Exchange::new(
        format!("PUB {subject} reply.{client} {}\r\n{body}\r\n", body.len()),
        having,
        "}\r\n",
    )
}
