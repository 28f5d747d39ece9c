//! The table of latest events in a snapshot.
//!
//! Only the survivors are saved. Which cached events are superseded is worked out again as they are
//! loaded.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sss_daemon::Micros;
use sss_schemas::request::EventBatch;

use super::Latest;
use super::losses::Losses;
use super::owners::Owners;
use crate::stored::block::ArchivedEvent;
use crate::stored::record::Uid;
use crate::stored::segment::Seq;

/// This type is part of the format.
#[derive(Serialize, Deserialize)]
pub(in crate::stored) struct Saved {
    survivors: EventBatch,
    /// One entry for each of `survivors`, in the same order.
    metadata: Vec<Metadata>,
    losses: Arc<Losses>,
    owners: Owners,
}

/// What is saved of a survivor beside its values. This type is part of the format.
#[derive(Serialize, Deserialize)]
struct Metadata {
    seq: Seq,
    received: Micros,
    user: Option<Uid>,
}

impl Latest {
    /// Takes a cheap copy of the table, and returns a closure that converts it on another thread.
    pub(in crate::stored) fn snapshot(&self) -> impl FnOnce() -> Saved + use<> {
        let view = self.view.clone();
        let owners = self.owners.clone();
        move || {
            let mut saved = Saved {
                survivors: EventBatch::default(),
                metadata: Vec::new(),
                losses: view.losses,
                owners,
            };
            for survivor in view.survivors.starting_at(0) {
                let event = survivor.event();
                saved.survivors.push(&event.values);
                saved.metadata.push(Metadata {
                    seq: event.seq,
                    received: event.received,
                    user: survivor.kind.user,
                });
            }
            saved
        }
    }

    /// Loads the table. `saved` is `None` if no table was kept before, and then any event before
    /// `first_cached` may be missing.
    pub(in crate::stored) fn restore(&mut self, saved: Option<Saved>, first_cached: Seq) {
        *self = Self::new(self.max_bytes, first_cached);
        let Some(saved) = saved else {
            self.view.losses = Arc::new(Losses::before(first_cached));
            return;
        };
        self.view.losses = saved.losses;
        self.owners = saved.owners;
        for (values, metadata) in saved.survivors.iter().zip(saved.metadata) {
            let Metadata {
                seq,
                received,
                user,
            } = metadata;
            let event = ArchivedEvent {
                seq,
                received,
                values,
            };
            let key = self.hasher.key(values.component, values.data);
            self.index.insert(key, seq);
            self.add_survivor(&values, &event, user);
        }
    }
}
