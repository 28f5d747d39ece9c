//! The delivery planner: which events each stream is owed, how many to send at once, where to send
//! them, and when to give up.
//!
//! The planner reads the stored state and never changes it. It has no sockets, tasks or clock. The
//! time is an argument, and the senders and background tasks ask it what there is to do. Everything
//! that it knows can be worked out again from the stored state, so a crash causes repeats and
//! nothing worse.
//!
//! Each stream has a *backlog* of the events that it is owed. An event gets there in one of two
//! ways, both of which work in short slices:
//!
//! - The *router* matches each new event once, against all subscriptions. This is the usual way.
//! - A *scan* matches a part of the log against one stream's subscriptions. It finds what the
//!   router did not: a replay, the overflow of a full backlog, the effect of a changed filter, or
//!   the matches of a pattern that is too costly to route.
//!
//! Events in the history on disk are owed like any others. A scan reads them to match them, and a
//! *recall* reads them again to deliver them.
//!
//! # Invariants
//!
//! - Every event that a stream is owed is in the runs of its backlog, or in the backlog's unscanned
//!   range, or has yet to be routed.
//! - Every event in those runs is either owed or gone from the log.
//!
//! # Modules
//!
//! The methods of [`Planner`] are spread over these modules, in the order in which an event meets
//! them. Beside each are the modules that it builds on.
//!
//! | Module | Job | Builds on |
//! |---|---|---|
//! | `observe` | Follows the stored state | `streams` |
//! | `scheduling` | Fills backlogs | `router`, `scans`, `stream_matcher`, `matching`, `backlog` |
//! | `delivery` | Tells senders what to do | `session`, `delivery_size`, `capacity`, `recall` |
//! | `progress` | Collects positions to save | |
//! | `liveness` | Drops absent subscribers | `presence`, `takeover` |
//! | `stats` | Reports counts | |

mod backlog;
mod capacity;
mod delivery;
mod delivery_size;
mod limits;
mod liveness;
mod matching;
mod observe;
mod presence;
mod progress;
mod recall;
mod router;
mod scans;
mod scheduling;
mod session;
mod stats;
mod stream_matcher;
mod streams;
mod takeover;

use std::collections::{BTreeSet, VecDeque};

use rand::SeedableRng;
use rand::rngs::StdRng;
use sss_daemon::table::Rows;

pub(crate) use self::delivery::{Delivery, Receipt, Step};
pub(crate) use self::limits::Limits;
pub(crate) use self::liveness::{DropCause, DropDecision};
pub(crate) use self::matching::StepBudget;
use self::presence::Presence;
pub(crate) use self::presence::is_removal;
pub(crate) use self::progress::SaveScope;
pub(crate) use self::recall::Recall;
use self::router::Router;
#[cfg(test)]
pub(crate) use self::scans::Scan;
use self::scans::Scans;
pub(crate) use self::session::{Failure, Session};
pub(crate) use self::streams::StreamHandle;
use self::streams::Streams;
use crate::stored::record::Counters;
use crate::stored::{Generation, Seq, Stored, StreamId, SubscriptionId};

/// The delivery planner.
pub(crate) struct Planner {
    limits: Limits,
    /// Only the leader delivers. On a follower, the planner just keeps up with the journal.
    is_leading: bool,
    router: Router,
    scans: Scans,
    streams: Streams,
    subscriptions: Rows<SubscriptionId, LiveSubscription>,
    presence: Presence,
    /// The streams with unsaved progress, oldest first. Some may have been removed since.
    unsaved: VecDeque<StreamId>,
    /// The streams whose tallies were left for the next [`SaveScope::Full`].
    postponed: BTreeSet<StreamId>,
    totals: Totals,
    rng: StdRng,
}

/// What the planner keeps for one subscription.
#[derive(Clone)]
struct LiveSubscription {
    /// This field and `added` are copies from the stored row, which saves a cache miss for each
    /// delivered event.
    stream: StreamId,
    added: Generation,
    /// Whether the router matches this subscription. If not, only scans do.
    has_route: bool,
    counters: Counters,
    /// Whether its tally has changed since it was last saved.
    is_unsaved: bool,
}

/// Counts over all streams, since the process started.
#[derive(Clone, Copy, Default)]
pub(crate) struct Totals {
    pub(crate) delivered: u64,
    pub(crate) failures: u64,
    pub(crate) lost: u64,
}

impl Planner {
    /// Creates a planner for a stored state that is still empty.
    pub(crate) fn new(limits: Limits, seed: u64) -> Self {
        Self {
            limits,
            is_leading: false,
            router: Router::new(1, limits.router),
            scans: Scans::default(),
            streams: Streams::default(),
            subscriptions: Rows::default(),
            presence: Presence::default(),
            unsaved: VecDeque::new(),
            postponed: BTreeSet::new(),
            totals: Totals::default(),
            rng: StdRng::seed_from_u64(seed),
        }
    }

    /// Starts delivery, once this replica has become the leader.
    pub(crate) fn lead(&mut self, stored: &Stored) {
        self.is_leading = true;
        let with_backlog: Vec<StreamId> = self
            .streams
            .iter()
            .filter(|(_, stream)| !stream.backlog.is_empty())
            .map(|(id, _)| id)
            .collect();
        for id in with_backlog {
            self.schedule(stored, id);
        }
    }

    /// The oldest event that a stream may still have to deliver.
    fn position_of(&self, stored: &Stored, id: StreamId) -> Seq {
        if stored.is_held(id) {
            return stored.tables().streams()[id].position;
        }
        self.streams[id].backlog.position(self.router.routed())
    }
}
