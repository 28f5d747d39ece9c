//! The table in a snapshot. What it knows of cached events is worked out again as they are loaded.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sss_daemon::Micros;
use sss_schemas::request::EventBatch;

use super::losses::Losses;
use super::{Latest, LatestView};
use crate::stored::block::ArchivedEvent;
use crate::stored::segment::Seq;

/// Its serialised form is part of the format.
#[derive(Serialize, Deserialize)]
pub(in crate::stored) struct Saved {
    survivors: EventBatch,
    /// The number and the time of arrival of each.
    stamps: Vec<(Seq, Micros)>,
    losses: Arc<Losses>,
}

impl LatestView {
    pub(in crate::stored) fn save(&self) -> Saved {
        let mut saved = Saved {
            survivors: EventBatch::default(),
            stamps: Vec::new(),
            losses: self.losses.clone(),
        };
        for event in self.survivors(0) {
            saved.survivors.push(&event.values);
            saved.stamps.push((event.seq, event.received));
        }
        saved
    }
}

impl Latest {
    /// `saved` is `None` if no table was kept so far. Then any earlier event may be missing.
    pub(in crate::stored) fn restore(&mut self, saved: Option<Saved>, first_cached: Seq) {
        *self = Self::new(self.max_bytes, first_cached);
        let Some(saved) = saved else {
            self.view.losses = Arc::new(Losses::before(first_cached));
            return;
        };
        self.view.losses = saved.losses;
        for (values, (seq, received)) in saved.survivors.iter().zip(saved.stamps) {
            let event = ArchivedEvent {
                seq,
                received,
                values,
            };
            let key = self.hasher.key(values.component, values.data);
            self.index.insert(key, seq);
            self.keep(&values, &event);
        }
    }
}
