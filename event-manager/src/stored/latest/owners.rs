//! Which user has published each cached event, so that users' events cannot push the system's out
//! of the table.

use std::collections::VecDeque;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use sss_schemas::request::BatchedEvent;
use sss_schemas::{EVENT_MANAGER, SERVICE_DIRECTORY};

use crate::stored::record::Uid;
use crate::stored::segment::Seq;

/// The owner of the events that the daemons publish about users' components. No real user has this
/// uid.
const ANY_USER: Uid = Uid::MAX;

/// The ranges of cached events that users with a quota have published, in order. This type is part
/// of the format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Owners(VecDeque<OwnedRange>);

#[derive(Clone, Serialize, Deserialize)]
struct OwnedRange {
    events: Range<Seq>,
    user: Uid,
}

impl Owners {
    pub(super) fn add(&mut self, user: Uid, events: Range<Seq>) {
        match self.0.back_mut() {
            Some(last) if last.user == user && last.events.end == events.start => {
                last.events.end = events.end;
            }
            _ => self.0.push_back(OwnedRange { events, user }),
        }
    }

    #[inline]
    pub(super) fn forget_before(&mut self, seq: Seq) {
        while self
            .0
            .pop_front_if(|range| range.events.end <= seq)
            .is_some()
        {}
    }

    /// The user who owns the event `seq`, or `None` for the system. This also forgets all earlier
    /// events.
    ///
    /// By registering and subscribing, a user can make the daemons publish too. Those events have
    /// the component as their `data`, and only the component names of users and jobs contain a `/`.
    #[inline]
    pub(super) fn user_of(&mut self, seq: Seq, event: &BatchedEvent<'_>) -> Option<Uid> {
        self.forget_before(seq);
        if let Some(range) = self.0.front()
            && range.events.contains(&seq)
        {
            return Some(range.user);
        }
        let is_from_daemon = [SERVICE_DIRECTORY, EVENT_MANAGER].contains(&event.component);
        (is_from_daemon && event.data.contains('/')).then_some(ANY_USER)
    }
}
