//! Taking each message to its receivers: through memory, over UDP, or by mail.
//!
//! This code runs within the application's call, from `grid/`. These stay true:
//!
//! - Every message for every rank ends up in the status, as sent or as failed.
//! - A receiver that has no room holds up only its own messages.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;

use crate::deadline::Deadline;
use crate::encoding;
use crate::error::{Error, Result};
use crate::group::Group;
use crate::mail::{self, MailSender};
use crate::member::Member;
use crate::message::Transport;
use crate::participant::Rank;
use crate::protocol::dispatch::{Dispatch, no_room_error};
use crate::protocol::limits::MAX_MESSAGE_BYTES;
use crate::protocol::notice::{FIRST_VERSION, Notice};
use crate::protocol::packet::{Kind, Outgoing};
use crate::protocol::state::{Offer, State};
use crate::status::Status;

pub(crate) struct Sender {
    pub(crate) member: Arc<Member>,
    pub(crate) group: Arc<Group>,
    pub(crate) mail: Option<MailSender>,
}

/// The messages for one receiver in this process.
struct LocalBatch {
    receiver: Arc<Member>,
    messages: Vec<Bytes>,
}

impl Sender {
    /// Sends each encoded value to its ranks. If any value is too large, none is sent.
    pub(crate) async fn send(
        &self,
        messages: Vec<Outgoing>,
        transport: Transport,
        deadline: Deadline,
    ) -> Result<Status> {
        self.member.lock().check_not_out()?;
        let limit = match transport {
            Transport::Mail => mail::MAX_MESSAGE_BYTES,
            _ => MAX_MESSAGE_BYTES,
        };
        let mut readable = Vec::with_capacity(messages.len());
        for mut message in messages {
            check_size(&message.bytes, limit, None)?;
            let unpacked = self.split_off_unpacked(&mut message)?;
            readable.push(message);
            if let Some(unpacked) = unpacked {
                check_size(&unpacked.bytes, limit, unpacked.ranks.first().copied())?;
                readable.push(unpacked);
            }
        }
        // A send may never have to wait, and a loop of sends must not starve the caller's tasks.
        tokio::task::consume_budget().await;
        Ok(self
            .deliver(Kind::Message, readable, transport, deadline)
            .await)
    }

    /// Sends a notice to every other participant. One that misses it finds out from the directory.
    pub(crate) async fn announce(&self, notice: &Notice, transport: Transport, deadline: Deadline) {
        if self.member.lock().is_out() {
            return;
        }
        let everyone = Outgoing {
            bytes: notice.encode(),
            ranks: self.member.lock().ranks(),
        };
        let status = self
            .deliver(Kind::Notice, vec![everyone], transport, deadline)
            .await;
        for (rank, error) in status.failures() {
            tracing::debug!(rank, "a notice was not sent: {error}");
        }
    }

    /// Moves the ranks that cannot read a packed value out of `message`, and into an unpacked copy.
    fn split_off_unpacked(&self, message: &mut Outgoing) -> Result<Option<Outgoing>> {
        if !encoding::is_packed(&message.bytes) {
            return Ok(None);
        }
        let ranks: Vec<Rank> = {
            let state = self.member.lock();
            let is_old = |rank: &mut Rank| {
                let peer = state.peer(*rank);
                peer.is_some_and(|peer| peer.version == FIRST_VERSION)
            };
            message.ranks.extract_if(.., is_old).collect()
        };
        if ranks.is_empty() {
            return Ok(None);
        }
        let bytes = encoding::unpack(&message.bytes)?.into();
        Ok(Some(Outgoing { bytes, ranks }))
    }

    /// Sends to the receivers in this process and to those elsewhere, concurrently.
    async fn deliver(
        &self,
        kind: Kind,
        mut messages: Vec<Outgoing>,
        transport: Transport,
        deadline: Deadline,
    ) -> Status {
        let local = self.split_off_local(&mut messages).into_values();
        let local = join_all(local.map(|batch| self.send_local(kind, batch, deadline)));
        let remote = async {
            match transport {
                Transport::Mail => Box::pin(self.send_mail(kind, messages, deadline)).await,
                _ => self.send_udp(kind, messages, transport, deadline).await,
            }
        };
        let (local, mut status) = tokio::join!(local, remote);
        for part in local {
            status.merge(part);
        }
        status
    }

    /// Moves the ranks that are in this process out of `messages`, and into a batch for each.
    fn split_off_local(&self, messages: &mut [Outgoing]) -> BTreeMap<Rank, LocalBatch> {
        let mut batches = BTreeMap::<Rank, LocalBatch>::new();
        for Outgoing { bytes, ranks } in messages {
            ranks.retain(|rank| {
                if let Some(batch) = batches.get_mut(rank) {
                    batch.messages.push(bytes.clone());
                } else if let Some(receiver) = self.group.member(*rank) {
                    let messages = vec![bytes.clone()];
                    batches.insert(*rank, LocalBatch { receiver, messages });
                } else {
                    return true;
                }
                false
            });
        }
        batches
    }

    /// Puts messages straight into the receiver's inbox. The first failure stands for all the rest.
    async fn send_local(&self, kind: Kind, batch: LocalBatch, deadline: Deadline) -> Status {
        let LocalBatch { receiver, messages } = batch;
        let rank = receiver.own.rank;
        let mut status = Status::default();
        for bytes in messages {
            let outcome = match deadline.run(self.offer(&receiver, kind, &bytes)).await {
                Some(outcome) => outcome,
                None => {
                    let own_rank = self.member.own.rank;
                    receiver.update(|state| state.inbox.push_gap(own_rank, Transport::Memory));
                    Err(no_room_error(rank))
                }
            };
            let has_failed = outcome.is_err();
            status.record(rank, outcome);
            if has_failed {
                break;
            }
        }
        status
    }

    /// Waits until `receiver` takes the message, or until the sender or the receiver is out.
    async fn offer(&self, receiver: &Member, kind: Kind, bytes: &Bytes) -> Result<()> {
        let rank = receiver.own.rank;
        let offer = |state: &mut State| match state.offer(self.member.own.rank, kind, bytes) {
            Offer::Taken => Some(Ok(())),
            Offer::NoRoom => None,
            Offer::ReceiverIsOut => Some(Err(Error::NoDestination(rank))),
        };
        tokio::select! {
            biased;
            error = self.member.wait(|state| state.check_destination(rank).err()) => Err(error),
            outcome = receiver.wait_and_update(offer) => outcome,
        }
    }

    /// Queues the messages on the links, and waits for room where a link is full.
    ///
    /// All that fits is queued before any is sent, so that messages for one address share a
    /// datagram.
    async fn send_udp(
        &self,
        kind: Kind,
        messages: Vec<Outgoing>,
        transport: Transport,
        deadline: Deadline,
    ) -> Status {
        let member = &self.member;
        let multicast = member
            .own
            .multicast
            .filter(|_| transport == Transport::Multicast);
        let mut dispatch = Dispatch::new(&mut member.lock(), kind, messages);
        let queued = member.wait(|state| {
            let ranks = dispatch.advance(state);
            member.transmit(state, &ranks, multicast);
            dispatch.is_done().then_some(())
        });
        let has_timed_out = deadline.run(queued).await.is_none();
        if has_timed_out {
            let state = &mut member.lock();
            let ranks = dispatch.time_out(state);
            member.transmit(state, &ranks, None);
        }
        dispatch.into_status()
    }

    async fn send_mail(&self, kind: Kind, messages: Vec<Outgoing>, deadline: Deadline) -> Status {
        if let Some(mail) = &self.mail {
            return mail
                .send(&self.member, self.group.id, kind, messages, deadline)
                .await;
        }
        let mut status = Status::default();
        for rank in messages.into_iter().flat_map(|message| message.ranks) {
            let no_servers = Error::Mail("this participant joined with no mail servers".into());
            let outcome = self.member.lock().check_destination(rank);
            status.record(rank, outcome.and(Err(no_servers)));
        }
        status
    }
}

fn check_size(bytes: &[u8], limit: usize, unpacked_for: Option<Rank>) -> Result<()> {
    if bytes.len() <= limit {
        return Ok(());
    }
    Err(Error::TooLarge {
        bytes: bytes.len(),
        limit,
        unpacked_for,
    })
}
