//! The table in a snapshot. Which cached events are superseded is worked out again as they are loaded.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sss_daemon::Micros;
use sss_schemas::request::EventBatch;

use super::Latest;
use super::losses::Losses;
use super::sources::Sources;
use crate::stored::block::ArchivedEvent;
use crate::stored::record::Uid;
use crate::stored::segment::Seq;

/// Its serialised form is part of the format.
#[derive(Serialize, Deserialize)]
pub(in crate::stored) struct Saved {
    survivors: EventBatch,
    /// The number, the time of arrival and the user of each.
    stamps: Vec<(Seq, Micros, Option<Uid>)>,
    losses: Arc<Losses>,
    sources: Sources,
}

impl Latest {
    /// Takes hold of the table. The work is done when the result is called.
    pub(in crate::stored) fn take_hold(&self) -> impl FnOnce() -> Saved + use<> {
        let (view, sources) = (self.view.clone(), self.sources.clone());
        move || {
            let mut saved = Saved {
                survivors: EventBatch::default(),
                stamps: Vec::new(),
                losses: view.losses,
                sources,
            };
            for survivor in view.survivors.starting_at(0) {
                let event = survivor.event();
                saved.survivors.push(&event.values);
                saved
                    .stamps
                    .push((event.seq, event.received, survivor.kind.user));
            }
            saved
        }
    }

    /// `saved` is `None` if no table was kept so far. Then any earlier event may be missing.
    pub(in crate::stored) fn restore(&mut self, saved: Option<Saved>, first_cached: Seq) {
        *self = Self::new(self.max_bytes, first_cached);
        let Some(saved) = saved else {
            self.view.losses = Arc::new(Losses::before(first_cached));
            return;
        };
        self.view.losses = saved.losses;
        self.sources = saved.sources;
        for (values, (seq, received, user)) in saved.survivors.iter().zip(saved.stamps) {
            let event = ArchivedEvent {
                seq,
                received,
                values,
            };
            let key = self.hasher.key(values.component, values.data);
            self.index.insert(key, seq);
            self.keep(&values, &event, user);
        }
    }
}
