//! Closing connections whose credentials have been revoked or have expired since their handshake.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::peers::{Admission, Peer, Peers};
use crate::wire::Wire;

const REVIEW_INTERVAL: Duration = Duration::from_secs(10);

/// Reviews on a timer, since nothing announces that a file has changed or a certificate has
/// expired.
pub(super) async fn review_regularly(peers: Arc<Peers>) {
    loop {
        tokio::time::sleep(REVIEW_INTERVAL).await;
        review(&peers).await;
    }
}

/// Closes the connection of every peer whose credentials would be refused now.
pub(super) async fn review(peers: &Peers) {
    let all = peers.all();
    if all.is_empty() {
        return;
    }
    // Checking ten thousand certificate chains takes seconds, so it runs on another thread.
    let check = move || {
        let mut wires = Vec::<(&str, Arc<dyn Wire>)>::new();
        for peer in &all {
            let name = &*peer.service.wire_name;
            if !wires.iter().any(|(known, _)| *known == name)
                && let Ok(wire) = peer.service.wires.get(name)
            {
                wires.push((name, wire));
            }
            if let Some((_, wire)) = wires.iter().find(|(known, _)| *known == name) {
                review_peer(peer, wire);
            }
        }
    };
    drop(tokio::task::spawn_blocking(check).await);
}

/// Closes `peer`'s connection unless `wire`, the current version of its wire, accepts its
/// credentials.
pub(super) fn review_peer(peer: &Peer, wire: &Arc<dyn Wire>) {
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
    if has_expired || (!is_same_wire && !wire.still_accepts(evidence)) {
        peer.revoke();
    }
    *accepted_by = Arc::downgrade(wire);
}
