//! Taking in what arrives over UDP, through memory or by mail.
//!
//! Each transport checks for room and for repeats in its own way, and all three end in `accept`.

use std::time::Instant;

use bytes::Bytes;

use super::{MAX_DEPARTED, Offer, State};
use crate::message::{Message, Transport};
use crate::participant::Rank;
use crate::protocol::mail_history::MailOutcome;
use crate::protocol::notice::Notice;
use crate::protocol::packet::{Frame, Kind, Target};

impl State {
    /// Handles a frame from a datagram. A piece that is not taken is not acknowledged, so it comes
    /// again.
    pub(crate) fn receive_frame(
        &mut self,
        sender: Rank,
        frame: &Frame,
        target: Target,
        transport: Transport,
        now: Instant,
    ) {
        if !self.links.contains_key(&sender) {
            self.handle_unknown_sender(sender, frame);
        }
        let is_out = self.is_out();
        let Some(link) = self.links.get_mut(&sender) else {
            return;
        };
        link.acknowledge(target.acknowledged, now);
        if is_out || frame.kind == Kind::Ack {
            return;
        }
        if link.would_begin_message(target.number, frame.kind) && !self.inbox.has_room_for(sender) {
            return;
        }
        if let Some(whole) = link.receive(target.number, frame.kind, &frame.bytes) {
            self.accept(sender, frame.kind, whole, transport);
        }
    }

    /// Handles a frame from a rank that has no link.
    ///
    /// A newcomer's stream begins with its own description, unless that went by mail. Without the
    /// description, only the directory can say who the sender is.
    fn handle_unknown_sender(&mut self, sender: Rank, frame: &Frame) {
        if frame.kind == Kind::Notice
            && let Some(Notice::Joined(peer)) = Notice::decode(&frame.bytes)
        {
            self.add_peer(peer);
        } else if !self.has_departed(sender) {
            self.has_unknown_sender = true;
            self.must_reschedule_refresh = true;
        }
    }

    /// Takes a message or notice from a participant in this process, if there is room.
    pub(crate) fn offer(&mut self, sender: Rank, kind: Kind, bytes: &Bytes) -> Offer {
        if self.is_out() {
            return Offer::ReceiverIsOut;
        }
        if kind != Kind::Notice && !self.inbox.has_room_for(sender) {
            return Offer::NoRoom;
        }
        self.accept(sender, kind, bytes.clone(), Transport::Memory);
        Offer::Taken
    }

    /// Handles the frames of one mail. Mail is slow, so it is taken even from a participant that
    /// has left or is not yet known.
    pub(crate) fn receive_mail(
        &mut self,
        sender: Rank,
        frames: &[&Frame],
        number: u64,
    ) -> MailOutcome {
        let has_departed = self.has_departed(sender);
        if let Some(outcome) = self.mail_history.check(sender, has_departed, number) {
            return outcome;
        }
        let needs_room = frames.iter().any(|frame| frame.kind != Kind::Notice);
        if self.is_out() || (needs_room && !self.inbox.has_room_for(sender)) {
            return MailOutcome::Deferred;
        }
        self.mail_history.insert(sender, number);
        self.trim_mail_history();
        for frame in frames {
            self.accept(sender, frame.kind, frame.bytes.clone(), Transport::Mail);
        }
        MailOutcome::Queued
    }

    /// Forgets the lowest departed rank, if the history holds too many.
    fn trim_mail_history(&mut self) {
        if self.mail_history.senders().len() <= self.links.len() + MAX_DEPARTED {
            return;
        }
        let oldest = self
            .mail_history
            .senders()
            .find(|rank| self.has_departed(*rank));
        if let Some(oldest) = oldest {
            self.mail_history.forget(oldest);
        }
    }

    /// Puts a whole message into the inbox, or acts on a whole notice.
    fn accept(&mut self, sender: Rank, kind: Kind, bytes: Bytes, transport: Transport) {
        if kind != Kind::Notice {
            self.inbox.push(Message::new(sender, transport, bytes));
            return;
        }
        match Notice::decode(&bytes) {
            Some(Notice::Joined(peer)) => self.add_peer(peer),
            Some(Notice::Left(rank)) => self.remove_rank(rank),
            Some(Notice::Gap) => self.inbox.push_gap(sender, transport),
            None => {}
        }
    }
}
