//! The unreliable network, and the directory with its leases and late answers.

use std::collections::BTreeSet;

use rand::RngExt;

use super::{Datagram, LEASE, MULTICAST, Refresh, World};
use crate::message::Transport;
use crate::participant::Rank;
use crate::protocol::packet::{self, Frame};
use crate::protocol::state::Transmit;

impl World {
    pub(super) fn send_packets(&mut self, sender: Rank, packets: Vec<Transmit>) {
        for packet in packets {
            let mut addresses = BTreeSet::from([packet.address]);
            if packet.address == MULTICAST.into() {
                addresses = self.nodes.iter().map(|node| node.address()).collect();
            }
            for address in addresses {
                let content = packet::encode(&packet.frames);
                self.network.push(Datagram {
                    sender,
                    address,
                    content,
                });
            }
        }
    }

    pub(super) fn deliver(&mut self) {
        for datagram in std::mem::take(&mut self.network) {
            if self.rng.random_bool(self.loss) {
                continue;
            }
            let is_late = self.rng.random_bool(self.loss);
            if !is_late {
                self.arrive(&datagram);
            }
            if is_late || self.rng.random_bool(self.loss) {
                self.network.push(datagram);
            }
        }
    }

    fn arrive(&mut self, datagram: &Datagram) {
        let now = self.now;
        let members = self.members();
        for frame in packet::decode::<Vec<Frame>>(&datagram.content).unwrap() {
            for target in &frame.targets {
                let node = self.node(target.rank);
                if members.contains(&target.rank) && node.address() == datagram.address {
                    node.state
                        .receive_frame(datagram.sender, &frame, *target, Transport::Udp, now);
                    let packets = node.state.transmit(&[datagram.sender], None, now);
                    self.send_packets(target.rank, packets);
                }
            }
        }
    }

    pub(super) fn expire_leases(&mut self) {
        self.directory.retain(|rank, _| {
            let node = &self.nodes[*rank as usize];
            let has_died = node.crashed_at.is_some_and(|at| at + LEASE < self.now);
            !has_died && node.frozen_until < self.now + LEASE
        });
    }

    pub(super) fn refresh(&mut self, rank: Rank) {
        let node = &mut self.nodes[rank as usize];
        if node.refresh.is_none() && node.refreshed_at + node.state.refresh_interval() <= self.now {
            let listed = self.directory.values().cloned().collect();
            let known = node.state.begin_refresh();
            node.refresh = Some(Refresh { known, listed });
        }
        let is_late = self.loss > 0.0 && self.rng.random_bool(0.9);
        if is_late {
            return;
        }
        if let Some(Refresh { known, listed }) = node.refresh.take() {
            node.state.reconcile(known, listed);
            node.refreshed_at = self.now;
        }
    }
}
