//! Closing connections whose credentials have been withdrawn, or have expired, since their handshake.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};

use super::peers::{Peer, Peers};
use crate::wire::{Evidence, Wire};

const REVIEW_PAUSE: Duration = Duration::from_secs(10);

/// What a peer showed in its handshake, and the wire that last accepted that.
pub(super) struct Admission {
    pub(super) evidence: Evidence,
    pub(super) wire: Weak<dyn Wire>,
}

/// A component gets no signal when its files change, and certificates expire by themselves.
pub(super) async fn review_regularly(peers: Arc<Peers>) {
    loop {
        tokio::time::sleep(REVIEW_PAUSE).await;
        review(&peers).await;
    }
}

/// Dismisses every peer that could not connect now.
pub(super) async fn review(peers: &Peers) {
    let all = peers.all();
    if all.is_empty() {
        return;
    }
    // Checking ten thousand chains takes seconds.
    let check = move || {
        let mut wires = Vec::<(&str, Arc<dyn Wire>)>::new();
        for peer in &all {
            let name = &*peer.service.wire_name;
            if !wires.iter().any(|(known, _)| *known == name) {
                wires.extend(peer.service.wires.get(name).map(|wire| (name, wire)));
            }
            if let Some((_, wire)) = wires.iter().find(|(known, _)| *known == name) {
                review_one(peer, wire);
            }
        }
    };
    drop(tokio::task::spawn_blocking(check).await);
}

/// `wire` is the peer's wire as it is now.
pub(super) fn review_one(peer: &Peer, wire: &Arc<dyn Wire>) {
    let mut admission = peer.admission.lock();
    let Some(Admission {
        evidence,
        wire: accepted_by,
    }) = &mut *admission
    else {
        return;
    };
    let has_expired = evidence.expires.is_some_and(|end| end < SystemTime::now());
    let is_same_wire = std::ptr::addr_eq(accepted_by.as_ptr(), Arc::as_ptr(wire));
    if has_expired || !is_same_wire && !wire.still_accepts(evidence) {
        peer.withdraw();
    }
    *accepted_by = Arc::downgrade(wire);
}
