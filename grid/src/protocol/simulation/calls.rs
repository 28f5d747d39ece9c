//! The applications' calls, which record in each `Stream` what was sent and what was read.

use std::collections::BTreeMap;
use std::time::Instant;

use rand::RngExt;

use super::{Call, Entry, Sending, Work, World, count_messages};
use crate::encoding::encode;
use crate::error::{Error, Result};
use crate::message::{Message, Transport};
use crate::participant::Rank;
use crate::protocol::dispatch::{Dispatch, no_room_error};
use crate::protocol::notice::Notice;
use crate::protocol::packet::{Kind, Outgoing};
use crate::protocol::state::{LEFT, Offer};
use crate::status::Status;

impl World {
    pub(super) fn begin(&mut self, rank: Rank, work: Work, deadline: Option<Instant>) {
        self.node(rank).call = Some(Call { deadline, work });
    }

    /// Begins to send one value to everyone, or several values to one rank each. Such a rank may
    /// have departed.
    pub(super) fn begin_send(&mut self, rank: Rank, deadline: Option<Instant>) {
        let is_scatter = self.rng.random_bool(0.3);
        let own = self.node(rank).peer.participant.clone();
        let mut remote = Vec::new();
        let mut local = Vec::new();
        let mut serials = BTreeMap::<_, Vec<_>>::new();
        let count = if is_scatter {
            1
        } else {
            self.rng.random_range(1..6)
        };
        for _ in 0..count {
            let mut ranks = if is_scatter {
                self.node(rank).state.ranks()
            } else {
                vec![self.rng.random_range(0..self.nodes.len() as Rank)]
            };
            self.last_serial += 1;
            let length = self.rng.random_range(0..100);
            let bytes = encode(&(self.last_serial, payload(self.last_serial, length))).unwrap();
            for other in &ranks {
                serials.entry(*other).or_default().push(self.last_serial);
            }
            let is_local = |other: &mut Rank| self.node(*other).address() == own.address;
            for other in ranks.extract_if(.., is_local) {
                local.push((other, bytes.clone()));
            }
            remote.push(Outgoing { bytes, ranks });
        }
        let sending = Sending {
            dispatch: Dispatch::new(&mut self.node(rank).state, Kind::Message, remote),
            multicast: own.multicast.filter(|_| is_scatter),
            local,
            local_status: Status::default(),
            serials,
        };
        self.begin(rank, Work::Send(sending.into()), deadline);
    }

    pub(super) fn poll_call(&mut self, rank: Rank) {
        let Some(Call { deadline, work }) = self.node(rank).call.take() else {
            return;
        };
        let is_late = deadline.is_some_and(|deadline| deadline <= self.now);
        let unfinished = match work {
            Work::Send(sending) => self.poll_send(rank, sending, is_late).map(Work::Send),
            Work::Flush | Work::Leave => {
                let is_flushed = self.poll_flush(rank, is_late);
                if is_flushed && matches!(work, Work::Leave) {
                    self.announce(rank, &Notice::Left(rank));
                    self.node(rank).state.mark_out(LEFT);
                }
                (!is_flushed).then_some(work)
            }
        };
        if let Some(work) = unfinished {
            assert!(!is_late, "a call outlasts its timeout");
            self.begin(rank, work, deadline);
        }
    }

    /// Advances a send, and gives it back if it is unfinished. A finished send is recorded.
    fn poll_send(
        &mut self,
        rank: Rank,
        mut sending: Box<Sending>,
        is_late: bool,
    ) -> Option<Box<Sending>> {
        let now = self.now;
        self.send_local(rank, &mut sending, is_late);
        let state = &mut self.node(rank).state;
        let mut ranks = sending.dispatch.advance(state);
        if is_late {
            ranks.extend(sending.dispatch.time_out(state));
        }
        let packets = state.transmit(&ranks, sending.multicast, now);
        self.send_packets(rank, packets);
        if !sending.dispatch.is_done() || !sending.local.is_empty() {
            return Some(sending);
        }

        let mut status = sending.dispatch.into_status();
        status.merge(sending.local_status);
        for (other, serials) in sending.serials {
            let count = status.expected.get(&other).copied().unwrap_or(0);
            let failure = status.failures.get(&other);
            assert_eq!(
                failure.is_some(),
                count < serials.len(),
                "the status is wrong about rank {other}"
            );
            let sent = &mut self.stream(rank, other).sent;
            sent.extend(serials[..count].iter().copied().map(Entry::Message));
            if matches!(failure, Some(Error::TimedOut(_))) {
                push_gap(sent);
            }
        }
        None
    }

    /// Does what `Sender::send_local` does for the receivers in the same process.
    fn send_local(&mut self, rank: Rank, sending: &mut Sending, is_late: bool) {
        while let Some((other, bytes)) = sending.local.first().cloned() {
            let outcome = self.node(rank).state.check_destination(other);
            let receiver = &mut self.node(other).state;
            let outcome = match outcome.map(|()| receiver.offer(rank, Kind::Message, &bytes)) {
                Ok(Offer::Taken) => Ok(()),
                Ok(Offer::NoRoom) if !is_late => return,
                Ok(Offer::NoRoom) => {
                    receiver.inbox.push_gap(rank, Transport::Memory);
                    Err(no_room_error(other))
                }
                Ok(Offer::ReceiverIsOut) => Err(Error::NoDestination(other)),
                Err(error) => Err(error),
            };
            sending.local.remove(0);
            if outcome.is_err() {
                sending.local.retain(|(later, _)| *later != other);
            }
            sending.local_status.record(other, outcome);
        }
    }

    /// Returns whether the flush is over. A flush vouches for every rank that it does not name.
    fn poll_flush(&mut self, rank: Rank, is_late: bool) -> bool {
        let state = &mut self.nodes[rank as usize].state;
        let outcome = match state.poll_flush() {
            Some(outcome) => outcome,
            None if is_late => state.time_out_flush(),
            None => return false,
        };
        let named = match outcome {
            Err(Error::Undelivered { ranks }) => ranks,
            _ => Vec::new(),
        };
        for (&(_, other), stream) in self.streams.range_mut((rank, 0)..(rank + 1, 0)) {
            if named.contains(&other) {
                stream.is_written_off |= state.check_destination(other).is_err();
            } else if !stream.is_written_off {
                stream.promised = count_messages(&stream.sent);
            }
        }
        true
    }

    pub(super) fn read(&mut self, rank: Rank) {
        if self.rng.random_bool(0.1) {
            let sender = self.rng.random_range(0..self.nodes.len() as Rank);
            self.gather_one(rank, sender);
        }
        for _ in 0..self.rng.random_range(0..3) {
            let next = self.node(rank).state.poll_receive();
            self.note_received(rank, next);
        }
    }

    pub(super) fn read_all(&mut self, rank: Rank) {
        loop {
            let next = self.node(rank).state.poll_receive();
            let has_read = self.note_received(rank, next);
            if !has_read {
                return;
            }
        }
    }

    fn gather_one(&mut self, rank: Rank, sender: Rank) {
        let mut status = Status::default();
        status.expect(sender, 1);
        let answers = self.node(rank).state.finish_gather(&mut status);
        for error in status.failures.into_values() {
            self.note_received(rank, Some(Err(error)));
        }
        for answer in answers.unwrap_or_default() {
            self.note_received(rank, Some(Ok(answer)));
        }
    }

    /// Records a message or a gap as read, and returns whether `received` was either.
    fn note_received(&mut self, rank: Rank, received: Option<Result<Message>>) -> bool {
        match received {
            Some(Ok(message)) => {
                let (serial, bytes): (u64, Vec<u8>) = message.decode().unwrap();
                assert_eq!(bytes, payload(serial, bytes.len()), "a message is damaged");
                self.stream(message.sender(), rank)
                    .read
                    .push(Entry::Message(serial));
            }
            Some(Err(Error::MissedMessages(sender))) => {
                push_gap(&mut self.stream(sender, rank).read)
            }
            Some(Err(_)) | None => return false,
        }
        true
    }
}

/// The bytes of a message, which its reader can compute again to check them.
fn payload(serial: u64, length: usize) -> Vec<u8> {
    (0..length)
        .map(|index| (serial as usize * 31 + index * 7 + length) as u8)
        .collect()
}

fn push_gap(entries: &mut Vec<Entry>) {
    if entries.last() != Some(&Entry::Gap) {
        entries.push(Entry::Gap);
    }
}
