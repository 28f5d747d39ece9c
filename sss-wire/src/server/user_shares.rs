//! Limiting each user who has a quota to a share of a server's connections and memory.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use sss_conf::{Quota, User};
use sss_net::Budget;
use sss_schemas::Quoted;

use crate::Refusal;

/// Whatever the quota, one user gets at most the server's connections divided by this.
const SHARE_DIVISOR: usize = 4;

/// What the connections of one user share. Each holds one `Arc` of it, so the strong count is the
/// number of connections.
pub(super) struct UserShare {
    pub(super) budget: Arc<Budget>,
}

/// The shares of the users who are connected, by uid.
#[derive(Default)]
pub(super) struct UserShares(Mutex<HashMap<u32, Weak<UserShare>>>);

impl UserShares {
    /// Admits one more connection of `user`, or refuses it. `max_connections` and `budget` are the
    /// whole server's.
    pub(super) fn admit(
        &self,
        user: &User,
        quota: Quota,
        max_connections: usize,
        budget: &Arc<Budget>,
    ) -> Result<Arc<UserShare>, Refusal> {
        let mut shares = self.0.lock();
        let Some(share) = shares.get(&user.uid()).and_then(Weak::upgrade) else {
            shares.retain(|_, share| share.strong_count() > 0);
            let budget = budget.for_user();
            let share = Arc::new(UserShare { budget });
            shares.insert(user.uid(), Arc::downgrade(&share));
            return Ok(share);
        };
        let limit = quota.connections.min(max_connections / SHARE_DIVISOR);
        // The count already includes the new connection.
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
