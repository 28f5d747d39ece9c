//! What users with a quota may store.
//!
//! The server counts their connections, and each daemon their locations or subscriptions. Here is
//! what the daemons share: who has a quota, and how fast each may write.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use sss_conf::{Quota, User};
use sss_schemas::Quoted;
use sss_wire::Refusal;

/// How far a user may run ahead of the rate.
const BURST_TIME: Duration = Duration::from_secs(4);
/// Even the smallest request takes a row in the journal, and may take a producer id.
const MIN_REQUEST_BYTES: usize = 1024;

/// A user who has a quota.
#[derive(Clone, Debug)]
pub struct Account {
    /// The user.
    pub user: User,
    /// The limits.
    pub quota: Quota,
}

impl Account {
    /// The refusal of a request that would pass its `limit` on `what`, as the rules call that.
    pub fn past_limit(&self, what: &str, limit: usize) -> Refusal {
        Refusal::too_large(format!(
            "the user {} would pass the quota of {limit} {what}, in which each whole KiB counts as one more; \
             delete some, or have max-{what} raised",
            Quoted(self.user.name())
        ))
    }
}

/// Limits how fast each user stores. For each uid, it holds the time at which the rate will have
/// caught up with all that the user has stored.
#[derive(Debug, Default)]
pub(crate) struct RateLimiter(Mutex<HashMap<u32, Instant>>);

impl RateLimiter {
    /// Charges a request of `bytes`, unless the user is too far ahead. It is paid for afterwards,
    /// so that one of any size can pass.
    pub(crate) fn charge(
        &self,
        account: &Account,
        bytes: usize,
        now: Instant,
    ) -> Result<(), Refusal> {
        let rate = account.quota.bytes_per_second;
        let uid = account.user.uid();
        let mut paid_until = self.0.lock();
        if !paid_until.contains_key(&uid) {
            paid_until.retain(|_, until| *until > now);
        }
        let until = paid_until.entry(uid).or_insert(now);
        let debt = until.saturating_duration_since(now);
        if debt > BURST_TIME {
            return Err(Refusal::unavailable(format!(
                "the user {} is past the quota of {rate} stored bytes a second; \
                 retry in {:.0} s, or have max-bytes-per-second raised",
                Quoted(account.user.name()),
                (debt - BURST_TIME).as_secs_f64().ceil()
            )));
        }
        let cost = bytes.max(MIN_REQUEST_BYTES) as f64 / rate as f64;
        *until = now + debt + Duration::from_secs_f64(cost);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_user_gets_a_burst_and_then_the_rate() {
        let account = |uid| Account {
            user: User::new(uid, None, false),
            quota: Quota {
                connections: 1,
                locations: 1,
                subscriptions: 1,
                bytes_per_second: 10_240,
            },
        };
        let rate_limiter = RateLimiter::default();
        let start = Instant::now();
        let admitted = |uid, seconds| {
            let now = start + Duration::from_secs(seconds);
            (0..1000)
                .take_while(|_| rate_limiter.charge(&account(uid), 10, now).is_ok())
                .count()
        };
        assert_eq!((admitted(1, 0), admitted(2, 0)), (41, 41));
        assert_eq!((admitted(1, 0), admitted(1, 1)), (0, 10));
        assert_eq!(admitted(1, 3600), 41);
    }
}
