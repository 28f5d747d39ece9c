//! Mosquitto: MQTT 3.1.1 at quality of service 0.

use std::process::Command;

use anyhow::Result;

use super::{Broker, KIND, SOURCE, STAMP, Subscribing, System, node_name};
use crate::connection::{Exchange, Reply};
use crate::deployment::{Deployment, version_of};

const CONNECT: u8 = 0x10;
const PUBLISH: u8 = 0x30;
const SUBSCRIBE: u8 = 0x82;
const PING: u8 = 0xc0;

pub(crate) struct Mosquitto;

impl System for Mosquitto {
    fn name(&self) -> &'static str {
        "Mosquitto"
    }

    fn version(&self) -> Option<String> {
        version_of("mosquitto", "-h")
    }

    fn deploy(&self, _: bool) -> Result<Deployment> {
        let mut command = Command::new("mosquitto");
        command.arg("-c");
        let settings =
            "allow_anonymous true\nset_tcp_nodelay true\nmax_queued_messages 0\nlog_dest none\n";
        Deployment::peer(command, |port, _| {
            format!("listener {port} 127.0.0.1\n{settings}")
        })
    }

    fn greeting(&self, client: usize) -> Option<Exchange> {
        let level = 4;
        let clean_session = 2;
        let no_keep_alive = 0;
        let fields = [
            text("MQTT"),
            vec![level, clean_session, no_keep_alive, no_keep_alive],
            text(&format!("c{client}")),
        ];
        Some(Exchange {
            request: packet(CONNECT, &fields),
            reply: Reply::Bytes(4),
        })
    }

    fn as_broker(&self) -> Option<&dyn Broker> {
        Some(self)
    }
}

impl Broker for Mosquitto {
    fn publish(&self, _: usize, nodes: &[usize], _: bool) -> Exchange {
        let events = nodes
            .iter()
            .map(|node| packet(PUBLISH, &[topic(&node_name(*node)), STAMP.into()]));
        Exchange {
            request: events.chain([packet(PING, &[])]).flatten().collect(),
            reply: Reply::Bytes(2),
        }
    }

    fn subscribe(&self, _: usize, subjects: Option<&[String]>) -> Subscribing {
        let packet_id = vec![0, 1];
        let quality = vec![0];
        let one = |subject: &String| Exchange {
            request: packet(
                SUBSCRIBE,
                &[packet_id.clone(), topic(subject), quality.clone()],
            ),
            reply: Reply::Bytes(5),
        };
        Subscribing::InPlace(subjects.unwrap_or(&["+".into()]).iter().map(one).collect())
    }
}

/// Every packet here is under 128 bytes, so its length takes one.
fn packet(kind: u8, fields: &[Vec<u8>]) -> Vec<u8> {
    let content = fields.concat();
    [vec![kind, content.len() as u8], content].concat()
}

fn text(text: &str) -> Vec<u8> {
    [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat()
}

fn topic(subject: &str) -> Vec<u8> {
    text(&format!("{SOURCE}/{KIND}/{subject}"))
}
