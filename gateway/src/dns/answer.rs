//! From one query to its answer. Nothing here does I/O.

use std::sync::Arc;

use hickory_proto::op::{
    Edns, Header, Message, MessageType, Metadata, OpCode, Query, ResponseCode,
};
use hickory_proto::rr::rdata::SOA;
use hickory_proto::rr::{DNSClass, Name, RData, Record, RecordType};
use hickory_proto::serialize::binary::{BinDecodable, BinEncodable, BinEncoder};
use tokio::sync::watch;

use super::zone::{Key, Node, Zone};
use crate::limits::MAX_UDP_BYTES;
use crate::metrics::Metrics;

/// What every client takes over UDP.
pub(super) const PLAIN_UDP_BYTES: u16 = 512;
const TTL: u32 = 5;
/// The size of an A record, which is the smallest.
const MIN_RECORD_BYTES: usize = 16;
/// With more SRV records than this, the client asks for the addresses that it wants.
const MAX_TARGETS_WITH_ADDRESSES: usize = 16;
/// Where the header has the flag that says that an answer was cut.
const TRUNCATION_BYTE: usize = 2;
const TRUNCATION_BIT: u8 = 0x02;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Transport {
    /// The number is the most bytes that the gateway allows an answer. The client may allow fewer.
    Udp(u16),
    Tcp,
}

pub(super) struct Responder {
    origin: Key,
    soa: Record,
    zone: watch::Receiver<Option<Arc<Zone>>>,
    metrics: Metrics,
}

impl Responder {
    pub(super) fn new(
        origin: &Name,
        zone: watch::Receiver<Option<Arc<Zone>>>,
        metrics: Metrics,
    ) -> Self {
        // Only the last number matters, as the time for which a missing name is remembered. The
        // others are for secondary servers, and the zone cannot be transferred.
        let soa = SOA::new(origin.clone(), origin.clone(), 1, 3600, 600, 86_400, TTL);
        Self {
            origin: Key::of(origin),
            soa: Record::from_rdata(origin.clone(), TTL, RData::SOA(soa)),
            zone,
            metrics,
        }
    }

    /// Writes the answer to `output`, and says whether there is one.
    pub(super) fn answer(&self, query: &[u8], transport: Transport, output: &mut Vec<u8>) -> bool {
        // Answering an answer could set two servers going for ever.
        let header = Header::from_bytes(query).ok();
        let Some(header) = header.filter(|one| one.message_type == MessageType::Query) else {
            return false;
        };
        let mut response = Message::response(header.id, header.op_code);
        response.metadata = Metadata::response_from_request(&header.metadata);
        let mut max_bytes = PLAIN_UDP_BYTES;
        let code = match Message::from_vec(query) {
            _ if header.op_code != OpCode::Query => ResponseCode::NotImp,
            Ok(request) if request.queries.len() == 1 => {
                max_bytes = match transport {
                    Transport::Udp(allowed) => request.max_payload().min(allowed),
                    Transport::Tcp => u16::MAX,
                };
                self.fill(request, max_bytes, &mut response)
            }
            _ => ResponseCode::FormErr,
        };
        response.metadata.response_code = code;
        self.metrics.count_answer(code);
        encode(response, max_bytes, transport, output).is_some()
    }

    fn fill(&self, request: Message, max_bytes: u16, response: &mut Message) -> ResponseCode {
        if request.edns.is_some() {
            response
                .edns
                .insert(Edns::new())
                .set_max_payload(MAX_UDP_BYTES);
        }
        let code = match request.version() {
            0 => self.look_up(&request.queries[0], max_bytes, response),
            _ => ResponseCode::BADVERS,
        };
        response.queries = request.queries;
        code
    }

    fn look_up(&self, query: &Query, max_bytes: u16, response: &mut Message) -> ResponseCode {
        let key = Key::of(query.name());
        let is_served = key.is_within(&self.origin)
            && matches!(query.query_class(), DNSClass::IN | DNSClass::ANY)
            && !matches!(query.query_type(), RecordType::AXFR | RecordType::IXFR);
        if !is_served {
            return ResponseCode::Refused;
        }
        let zone = self.zone.borrow();
        let Some(zone) = &*zone else {
            return ResponseCode::ServFail;
        };
        response.metadata.authoritative = true;
        let Some(node) = zone.get(&key) else {
            response.add_authority(self.soa.clone());
            return ResponseCode::NXDomain;
        };

        // The id is random, so the first address differs from one client to the next.
        let rotation = usize::from(response.metadata.id);
        // One more than can fit, so that the answer is seen to be cut.
        let max_records = usize::from(max_bytes) / MIN_RECORD_BYTES + 1;
        let kind = type_to_answer(query.query_type(), node);
        let found = data_of(node, kind, rotation, max_records).into_iter();
        response.add_answers(found.map(|data| Record::from_rdata(query.name().clone(), TTL, data)));
        if kind == RecordType::SOA && key == self.origin {
            response.add_answer(self.soa.clone());
        }
        if kind == RecordType::SRV && node.services.len() <= MAX_TARGETS_WITH_ADDRESSES {
            response.additionals = addresses_of_targets(zone, node);
        }
        if response.answers.is_empty() {
            response.add_authority(self.soa.clone());
        }
        ResponseCode::NoError
    }
}

/// A query for any type gets one, as RFC 8482 allows, so it draws no larger answer than another.
fn type_to_answer(asked: RecordType, node: &Node) -> RecordType {
    match asked {
        RecordType::ANY if !node.ipv4.is_empty() => RecordType::A,
        RecordType::ANY if !node.ipv6.is_empty() => RecordType::AAAA,
        RecordType::ANY if !node.services.is_empty() => RecordType::SRV,
        RecordType::ANY => RecordType::SOA,
        other => other,
    }
}

fn data_of(node: &Node, kind: RecordType, rotation: usize, max: usize) -> Vec<RData> {
    match kind {
        RecordType::A => rotated(&node.ipv4, rotation)
            .take(max)
            .map(RData::from)
            .collect(),
        RecordType::AAAA => rotated(&node.ipv6, rotation)
            .take(max)
            .map(RData::from)
            .collect(),
        RecordType::SRV => node
            .services
            .iter()
            .take(max)
            .cloned()
            .map(RData::SRV)
            .collect(),
        _ => Vec::new(),
    }
}

fn rotated<T: Copy>(items: &[T], by: usize) -> impl Iterator<Item = T> {
    let (last, first) = items.split_at(by.checked_rem(items.len()).unwrap_or(0));
    first.iter().chain(last).copied()
}

fn addresses_of_targets(zone: &Zone, node: &Node) -> Vec<Record> {
    let mut records: Vec<Record> = Vec::new();
    for service in &node.services {
        let name = &service.target;
        let is_new = records.iter().all(|record| record.name != *name);
        let Some(target) = zone.get(&Key::of(name)).filter(|_| is_new) else {
            continue;
        };
        for kind in [RecordType::A, RecordType::AAAA] {
            let found = data_of(target, kind, 0, MAX_TARGETS_WITH_ADDRESSES).into_iter();
            records.extend(found.map(|data| Record::from_rdata(name.clone(), TTL, data)));
        }
    }
    records
}

/// An answer that is too long has the records that fit. Over UDP it says so, and the client asks
/// again over TCP. There is nowhere to go from TCP, so there it does not.
fn encode(
    mut response: Message,
    max_bytes: u16,
    transport: Transport,
    output: &mut Vec<u8>,
) -> Option<()> {
    output.clear();
    let mut encoder = BinEncoder::new(output);
    encoder.set_max_size(max_bytes);
    response.emit(&mut encoder).ok()?;
    encoder.trim();
    let is_cut = output[TRUNCATION_BYTE] & TRUNCATION_BIT != 0;
    if is_cut && !response.additionals.is_empty() {
        response.additionals.clear();
        return encode(response, max_bytes, transport, output);
    }
    if transport == Transport::Tcp {
        output[TRUNCATION_BYTE] &= !TRUNCATION_BIT;
    }
    Some(())
}
