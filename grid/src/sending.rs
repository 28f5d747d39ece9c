//! Choosing each message's way.

use std::sync::Arc;

use bytes::Bytes;

use crate::core::Core;
use crate::link::PIECE_BYTES;
use crate::packet::{self, Kind, Notice, Piece};
use crate::state::State;
use crate::{Error, Rank, Result, Status, Transport, mail};

pub(crate) const MESSAGE_BYTES: usize = 16 << 20;

/// A whole message, and the ranks that it is for.
pub(crate) type Addressed = (Bytes, Vec<Rank>);

impl Core {
    /// Sends each message to its ranks. If any is too large, none is sent.
    pub(crate) async fn send(
        &self,
        kind: Kind,
        messages: Vec<Addressed>,
        transport: Transport,
    ) -> Result<Status> {
        self.state.lock().check_in()?;
        let limit = if transport == Transport::Mail {
            mail::MESSAGE_BYTES
        } else {
            MESSAGE_BYTES
        };
        if let Some((bytes, _)) = messages.iter().find(|(bytes, _)| bytes.len() > limit) {
            return Err(Error::TooLarge {
                bytes: bytes.len(),
                limit,
            });
        }
        // A loop of sends must leave the listener a turn.
        tokio::task::consume_budget().await;
        let (mut status, mut far) = (Status::default(), Vec::with_capacity(messages.len()));
        for (bytes, mut ranks) in messages {
            let neighbours: Vec<Arc<Self>> = ranks
                .iter()
                .filter_map(|rank| self.group.member(*rank))
                .collect();
            for neighbour in neighbours {
                ranks.retain(|rank| *rank != neighbour.own.rank);
                status.note(
                    neighbour.own.rank,
                    self.hand_over(&neighbour, kind, &bytes).await,
                );
            }
            far.extend((!ranks.is_empty()).then_some((bytes, ranks)));
        }
        if transport == Transport::Mail {
            Box::pin(self.post(kind, far, &mut status)).await;
        } else {
            self.queue(kind, far, transport == Transport::Multicast, &mut status)
                .await;
        }
        Ok(status)
    }

    /// Tells every other participant. One that misses it finds out from the directory.
    pub(crate) async fn announce(&self, notice: &Notice, transport: Transport) {
        let everyone = (
            packet::encode(notice).into(),
            self.state.lock().links.keys().copied().collect(),
        );
        let status = self
            .send(Kind::Notice, vec![everyone], transport)
            .await
            .unwrap_or_default();
        status
            .failures()
            .for_each(|(rank, error)| tracing::debug!(rank, "a notice was not sent: {error}"));
    }

    async fn hand_over(&self, neighbour: &Self, kind: Kind, bytes: &Bytes) -> Result<()> {
        let (own, gone) = (self.own.rank, Error::NoDestination(neighbour.own.rank));
        if !self.state.lock().links.contains_key(&neighbour.own.rank) {
            return Err(gone);
        }
        let has_room = |state: &mut State| {
            (kind == Kind::Notice || state.out.is_some() || state.inbox.has_room_for(own))
                .then_some(())
        };
        neighbour.wait(has_room).await;
        neighbour
            .update(|state| {
                state
                    .check_in()
                    .map(|()| state.accept(own, kind, bytes.clone(), Transport::Memory))
            })
            .or(Err(gone))
    }

    /// Queues as much as there is room for before it sends any, so that what is for one address shares a datagram.
    async fn queue(
        &self,
        kind: Kind,
        messages: Vec<Addressed>,
        may_multicast: bool,
        status: &mut Status,
    ) {
        let mut waiting: Vec<(Vec<Piece>, Vec<Rank>)> = messages
            .into_iter()
            .map(|(bytes, ranks)| (self.cut(kind, bytes), ranks))
            .collect();
        self.wait(|state| {
            let mut touched = Vec::new();
            waiting.retain_mut(|(pieces, ranks)| {
                ranks.retain(|rank| {
                    match state.links.get_mut(rank).filter(|_| state.out.is_none()) {
                        Some(link) if kind != Kind::Notice && !link.has_room() => return true,
                        Some(link) => pieces.iter().for_each(|piece| link.push(piece.clone())),
                        None => {
                            status.note(
                                *rank,
                                state.check_in().and(Err(Error::NoDestination(*rank))),
                            );
                            return false;
                        }
                    }
                    status.note(*rank, Ok(()));
                    touched.push(*rank);
                    false
                });
                !ranks.is_empty()
            });
            self.transmit(state, touched, may_multicast, false);
            waiting.is_empty().then_some(())
        })
        .await;
    }

    fn cut(&self, kind: Kind, mut bytes: Bytes) -> Vec<Piece> {
        let mut pieces = Vec::with_capacity(1);
        while bytes.len() > PIECE_BYTES {
            pieces.push(Piece {
                id: self.next_number(),
                kind: Kind::Part,
                bytes: bytes.split_to(PIECE_BYTES),
            });
        }
        pieces.push(Piece {
            id: self.next_number(),
            kind,
            bytes,
        });
        pieces
    }
}
