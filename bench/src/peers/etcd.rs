//! etcd: one member with a key for each location, over gRPC.
//!
//! A gRPC library would cost the load generator more than the other systems' protocols do, so the
//! few frames that it takes are written here. They are those of HTTP/2 (RFC 9113) and HPACK (RFC
//! 7541).

use std::process::{Command, Stdio};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;

use super::{System, node_name};
use crate::connection::{Exchange, Reply};
use crate::deployment::{Deployment, free_ports, version_of};

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const WINDOW_UPDATE: u8 = 8;

const ACKNOWLEDGEMENT: u8 = 1;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

/// No measurement gets this much in replies, so the window is never opened again.
const WINDOW_BYTES: u32 = 1 << 30;
/// The field `serializable` of a `RangeRequest`, set: a lone member need not ask a quorum.
const SERIALIZABLE: [u8; 2] = [7 << 3, 1];

pub(crate) struct Etcd;

impl System for Etcd {
    fn name(&self) -> &'static str {
        "etcd"
    }

    fn version(&self) -> Option<String> {
        version_of("etcd", "--version")
    }

    /// etcd always syncs.
    fn deploy(&self, _: bool) -> Result<Deployment> {
        let [peer_port] = free_ports()?;
        let mut command = Command::new("etcd");
        command.arg("--config-file").stderr(Stdio::null());
        Deployment::peer(command, |port, folder| {
            let settings = [
                "name: only".to_owned(),
                format!("data-dir: {:?}", folder.join("data")),
                format!("listen-client-urls: http://127.0.0.1:{port}"),
                format!("advertise-client-urls: http://127.0.0.1:{port}"),
                format!("listen-peer-urls: http://127.0.0.1:{peer_port}"),
                format!("initial-advertise-peer-urls: http://127.0.0.1:{peer_port}"),
                format!("initial-cluster: only=http://127.0.0.1:{peer_port}"),
            ];
            settings.join("\n")
        })
    }

    fn greeting(&self, _: usize) -> Option<Exchange> {
        let request = [
            PREFACE.to_vec(),
            frame(SETTINGS, 0, 0, &[]),
            frame(WINDOW_UPDATE, 0, 0, &WINDOW_BYTES.to_be_bytes()),
        ];
        Some(Exchange {
            request: request.concat(),
            reply: Reply::Binary(vec![frame(SETTINGS, ACKNOWLEDGEMENT, 0, &[])]),
        })
    }

    fn register(&self, _: usize, node: usize) -> Option<Exchange> {
        let value = format!("{}.cluster 7435 challenge 1.0 1", node_name(node));
        let put = [text_field(1, &key(node)), text_field(2, &value)].concat();
        Some(call("Put", &put, None))
    }

    fn look_up(&self, _: usize, node: usize) -> Option<Exchange> {
        let range = [&text_field(1, &key(node))[..], &SERIALIZABLE].concat();
        Some(call("Range", &range, Some(node_name(node))))
    }
}

fn key(node: usize) -> String {
    format!("agent-{node:07}")
}

/// A short text as a field of a protocol buffer.
fn text_field(number: u8, text: &str) -> Vec<u8> {
    [&[number << 3 | 2, text.len() as u8], text.as_bytes()].concat()
}

/// A call that fails has no data, so data and then the end of the stream is a success.
fn call(method: &str, message: &[u8], having: Option<String>) -> Exchange {
    // A connection's streams must have rising odd numbers, and may leave some out.
    static NEXT_STREAM: AtomicU32 = AtomicU32::new(1);
    let stream = NEXT_STREAM.fetch_add(2, Relaxed);
    let headers = [
        (":method", "POST"),
        (":scheme", "http"),
        (":path", &format!("/etcdserverpb.KV/{method}")),
        ("content-type", "application/grpc"),
    ];
    let literal = |(name, value): (&str, &str)| {
        let lengths = [name, value].map(|text| text.len() as u8);
        [
            &[0, lengths[0]],
            name.as_bytes(),
            &[lengths[1]],
            value.as_bytes(),
        ]
        .concat()
    };
    let uncompressed = [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat();
    let request = [
        frame(HEADERS, END_HEADERS, stream, &headers.map(literal).concat()),
        frame(DATA, END_STREAM, stream, &uncompressed),
    ];
    let mut parts = vec![
        header(DATA, 0, stream),
        header(HEADERS, END_STREAM | END_HEADERS, stream),
    ];
    parts.extend(having.map(String::into_bytes));
    Exchange {
        request: request.concat(),
        reply: Reply::Binary(parts),
    }
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &header(kind, flags, stream), payload].concat()
}

/// What follows the length of a frame.
fn header(kind: u8, flags: u8, stream: u32) -> Vec<u8> {
    [&[kind, flags][..], &stream.to_be_bytes()].concat()
}
