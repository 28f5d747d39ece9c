//! A name server that knows a few names, and is silent about all others.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use crate::machine::Machine;

const HEADER_BYTES: usize = 12;
const TYPE_A: [u8; 2] = [0, 1];

/// A name server that ends when this is dropped.
pub struct NameServer(Arc<AtomicUsize>);

impl NameServer {
    pub fn start(machine: &Machine, address: &str, records: &'static [(&str, &str)]) -> Self {
        let socket = machine.on_network(|| UdpSocket::bind((address, 53)).unwrap());
        socket
            .set_read_timeout(Some(Duration::from_millis(100)))
            .unwrap();
        let server = Self(Arc::default());
        let queries = Arc::downgrade(&server.0);
        std::thread::spawn(move || {
            let mut query = [0; 512];
            while let Some(queries) = queries.upgrade() {
                let Ok((length, client)) = socket.recv_from(&mut query) else {
                    continue;
                };
                queries.fetch_add(1, SeqCst);
                if let Some(answer) = answer(&query[..length], records) {
                    let _ = socket.send_to(&answer, client);
                }
            }
        });
        server
    }

    pub fn queries(&self) -> usize {
        self.0.load(SeqCst)
    }
}

/// Only the first label of the name counts.
fn answer(query: &[u8], records: &[(&str, &str)]) -> Option<Vec<u8>> {
    let question = &query[HEADER_BYTES..];
    let label = &question[1..=usize::from(question[0])];
    let name_bytes = question.iter().position(|byte| *byte == 0)? + 1;
    let known = records.iter().filter(|(name, _)| name.as_bytes() == label);
    let mut addresses: Vec<Ipv4Addr> = known.map(|(_, address)| address.parse().unwrap()).collect();
    addresses.first()?;
    if !question[name_bytes..].starts_with(&TYPE_A) {
        addresses.clear();
    }
    let header = [
        query[0],
        query[1],
        0x81,
        0x80,
        0,
        1,
        0,
        addresses.len() as u8,
        0,
        0,
        0,
        0,
    ];
    let mut answer = [&header, &question[..name_bytes + 4]].concat();
    for address in addresses {
        // A pointer to the question's name, type A, class IN, no time to live, and four bytes.
        answer.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 0, 0, 4]);
        answer.extend(address.octets());
    }
    Some(answer)
}
