//! Redis and Valkey: a hash for each location, a stream for synced events, and pub/sub for the
//! rest.

use std::process::Command;

use anyhow::Result;

use super::{Broker, EventStore, KIND, SOURCE, STAMP, Subscribing, System, node_name};
use crate::connection::{Exchange, Reply};
use crate::deployment::{Deployment, version_of};

pub(crate) const REDIS: Redis = Redis {
    name: "Redis",
    program: "redis-server",
};
pub(crate) const VALKEY: Redis = Redis {
    name: "Valkey",
    program: "valkey-server",
};

/// A server of the Redis protocol.
pub(crate) struct Redis {
    name: &'static str,
    program: &'static str,
}

impl System for Redis {
    fn name(&self) -> &'static str {
        self.name
    }

    fn version(&self) -> Option<String> {
        version_of(self.program, "--version")
    }

    fn deploy(&self, synced: bool) -> Result<Deployment> {
        let log = if synced {
            "appendonly yes\nappendfsync always\n"
        } else {
            ""
        };
        Deployment::peer(Command::new(self.program), |port, folder| {
            format!("bind 127.0.0.1\nport {port}\ndir {folder:?}\nsave ''\n{log}")
        })
    }

    fn register(&self, _: usize, node: usize) -> Option<Exchange> {
        let fields = format!(
            "host {}.cluster port 7435 protocol challenge schema_version 1.0 tier 1",
            node_name(node)
        );
        Some(Exchange::new(
            encode(&format!("HSET agent-{node:07} {fields}")),
            ":5",
            "\r\n",
        ))
    }

    fn look_up(&self, _: usize, node: usize) -> Option<Exchange> {
        Some(Exchange::new(
            encode(&format!("HGETALL agent-{node:07}")),
            node_name(node),
            "tier\r\n$1\r\n1\r\n",
        ))
    }

    fn as_broker(&self) -> Option<&dyn Broker> {
        Some(self)
    }
}

impl Broker for Redis {
    fn publish(&self, _: usize, nodes: &[usize], synced: bool) -> Exchange {
        let (verb, lines) = if synced {
            ("XADD events *", 2)
        } else {
            ("PUBLISH", 1)
        };
        let request: String = nodes
            .iter()
            .map(|node| {
                encode(&format!(
                    "{verb} {SOURCE}.{KIND}.{} {STAMP}",
                    node_name(*node)
                ))
            })
            .collect();
        Exchange {
            request: request.into(),
            reply: Reply::Lines(lines * nodes.len()),
        }
    }

    fn subscribe(&self, _: usize, subjects: Option<&[String]>) -> Subscribing {
        let one = |verb, subject: &str| Exchange {
            request: encode(&format!("{verb} {SOURCE}.{KIND}.{subject}")).into(),
            reply: Reply::Lines(6),
        };
        Subscribing::InPlace(match subjects {
            Some(subjects) => subjects
                .iter()
                .map(|subject| one("SUBSCRIBE", subject))
                .collect(),
            None => vec![one("PSUBSCRIBE", "*")],
        })
    }
}

impl EventStore for Redis {
    fn store(&self, _: usize, text: &str) -> Exchange {
        Exchange {
            request: encode(&format!("XADD events * {SOURCE}.{KIND}.node {text}")).into(),
            reply: Reply::Lines(2),
        }
    }

    fn read_oldest(&self, _: usize, count: usize) -> Exchange {
        let read = encode(&format!("XRANGE events - + COUNT {count}"));
        Exchange {
            request: (read + &encode("PING")).into(),
            reply: Reply::Ending("+PONG\r\n"),
        }
    }
}

/// The words of `command` as an array of bulk strings.
fn encode(command: &str) -> String {
    let words = command.split(' ');
    words
        .clone()
        .fold(format!("*{}\r\n", words.count()), |encoded, word| {
            format!("{encoded}${}\r\n{word}\r\n", word.len())
        })
}
