//! Whose each cached event is, so that users' events cannot push the system's out of the table.

use std::collections::VecDeque;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use sss_schemas::request::BatchedEvent;
use sss_schemas::{EVENT_MANAGER, SERVICE_DIRECTORY};

use crate::stored::record::Uid;
use crate::stored::segment::Seq;

/// Stands for the user of the daemons' events about users' components. No real user has this uid.
const ANY_USER: Uid = Uid::MAX;

/// The runs of cached events that users with a quota have published, in order. Its serialised form
/// is part of the format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Sources(VecDeque<(Range<Seq>, Uid)>);

impl Sources {
    pub(super) fn note(&mut self, user: Uid, events: Range<Seq>) {
        match self.0.back_mut() {
            Some((last, same)) if *same == user && last.end == events.start => {
                last.end = events.end
            }
            _ => self.0.push_back((events, user)),
        }
    }

    #[inline]
    pub(super) fn forget_before(&mut self, seq: Seq) {
        while self.0.pop_front_if(|(run, _)| run.end <= seq).is_some() {}
    }

    /// The user whose event this is, or `None` for the system. Earlier events are forgotten.
    ///
    /// A user can have the daemons publish too, by registering and subscribing. Those events have
    /// the component as their `data`, and the names of users and jobs are the ones with a `/`.
    #[inline]
    pub(super) fn user_of(&mut self, seq: Seq, event: &BatchedEvent<'_>) -> Option<Uid> {
        self.forget_before(seq);
        if let Some((_, user)) = self.0.front().filter(|(run, _)| run.contains(&seq)) {
            return Some(*user);
        }
        let is_from_daemon = [SERVICE_DIRECTORY, EVENT_MANAGER].contains(&event.component);
        (is_from_daemon && event.data.contains('/')).then_some(ANY_USER)
    }
}
