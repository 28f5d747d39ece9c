//! Holding each user with a quota to a share of a server's connections and memory.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use sss_conf::{Quota, User};
use sss_schemas::Quoted;

use crate::Refusal;
use sss_net::Budget;

/// Whatever its quota, one user gets at most one in this many of the server's connections.
const FRACTION: usize = 4;

/// What the connections of one user have in common. Each of them holds it once.
pub(super) struct Share {
    pub(super) budget: Arc<Budget>,
}

#[derive(Default)]
pub(super) struct Shares(Mutex<HashMap<u32, Weak<Share>>>);

impl Shares {
    /// Admits one more connection of `user`, to a server that has `budget` and room for `places`.
    pub(super) fn admit(
        &self,
        user: &User,
        quota: Quota,
        places: usize,
        budget: &Arc<Budget>,
    ) -> Result<Arc<Share>, Refusal> {
        let mut shares = self.0.lock();
        let Some(share) = shares.get(&user.uid()).and_then(Weak::upgrade) else {
            shares.retain(|_, share| share.strong_count() > 0);
            let budget = budget.for_user();
            let share = Arc::new(Share { budget });
            shares.insert(user.uid(), Arc::downgrade(&share));
            return Ok(share);
        };
        let limit = quota.connections.min(places / FRACTION);
        if Arc::strong_count(&share) <= limit {
            return Ok(share);
        }
        let remedy = match limit < quota.connections {
            true => "have the daemon's limit on open files raised",
            false => "have max-connections raised",
        };
        Err(Refusal::unavailable(format!(
            "the user {} is at the quota of {limit} connections; close some, or {remedy}",
            Quoted(user.name())
        )))
    }
}
