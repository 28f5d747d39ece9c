//! The memory that all connections of a server share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use sss_schemas::Refusal;

/// What one connection may hold without drawing on the budget, so that the smallest requests always fit.
const ALLOWANCE: usize = 2 << 10;
/// Messages up to this size are small.
const SMALL: usize = 64 << 10;
/// Large messages have a pool of their own, so that they leave room for small ones.
const SERVER_POOLS: Pools<usize> = Pools {
    small: 64 << 20,
    large: 128 << 20,
};
/// The part of those that one user with a quota may take. The largest request fits.
const USER_POOLS: Pools<usize> = Pools {
    small: 16 << 20,
    large: 40 << 20,
};

#[derive(Debug, Default)]
struct Pools<T> {
    small: T,
    large: T,
}

impl<T> Pools<T> {
    fn get(&self, is_small: bool) -> &T {
        if is_small { &self.small } else { &self.large }
    }
}

/// Counts the bytes of messages that connections hold.
#[derive(Debug, Default)]
pub struct Budget {
    used: Pools<AtomicUsize>,
    /// For one user's budget, the server's, which counts the same bytes too.
    whole: Option<Arc<Budget>>,
}

impl Budget {
    /// A part of this one, for all the connections of one user.
    pub fn for_user(self: &Arc<Self>) -> Arc<Self> {
        Arc::new(Self {
            used: Pools::default(),
            whole: Some(self.clone()),
        })
    }

    /// Counts `bytes` in any case, and says whether there was room for them.
    fn take(&self, is_small: bool, bytes: usize) -> bool {
        let (pools, fits_whole) = match &self.whole {
            Some(whole) => (USER_POOLS, whole.take(is_small, bytes)),
            None => (SERVER_POOLS, true),
        };
        let pool = *pools.get(is_small);
        let used = self.used.get(is_small).fetch_add(bytes, Relaxed);
        // A listing may outgrow the whole pool. It counts as half here, so that it can be sent on a quiet server.
        fits_whole && used + bytes.min(pool / 2) <= pool
    }

    fn give_back(&self, is_small: bool, bytes: usize) {
        self.used.get(is_small).fetch_sub(bytes, Relaxed);
        if let Some(whole) = &self.whole {
            whole.give_back(is_small, bytes);
        }
    }
}

/// One connection's draw on a budget.
#[derive(Debug)]
pub struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
    small_up_to: usize,
}

impl Charge {
    /// A charge of no bytes so far.
    pub fn new(budget: Arc<Budget>) -> Self {
        Self {
            budget,
            bytes: 0,
            small_up_to: SMALL,
        }
    }

    /// Charges the `bytes` that a message of `length` takes once it is decoded. So few that they are free give `None`.
    pub fn for_decoded(
        budget: &Arc<Budget>,
        length: usize,
        bytes: usize,
    ) -> Result<Option<Self>, Refusal> {
        if bytes <= ALLOWANCE {
            return Ok(None);
        }
        let mut charge = Self {
            budget: budget.clone(),
            bytes: 0,
            small_up_to: if length <= SMALL { 16 * SMALL } else { 0 },
        };
        if charge.set(bytes) {
            Ok(Some(charge))
        } else {
            Err(Refusal::unavailable(
                "too many large requests are being handled at once; retry shortly",
            ))
        }
    }

    /// Records that the connection now holds `bytes`, and says whether the budget has room for them.
    #[inline]
    pub fn set(&mut self, bytes: usize) -> bool {
        let held = std::mem::replace(&mut self.bytes, bytes);
        if held > ALLOWANCE {
            self.budget.give_back(held <= self.small_up_to, held);
        }
        bytes <= ALLOWANCE || self.budget.take(bytes <= self.small_up_to, bytes)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.set(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_user_gets_only_a_part_of_the_budget() {
        let whole = Arc::new(Budget::default());
        let fill = |budget: Arc<Budget>| -> Vec<Charge> {
            let one = || Some(Charge::new(budget.clone()));
            std::iter::from_fn(one)
                .map_while(|mut charge| charge.set(16 << 20).then_some(charge))
                .collect()
        };
        let of_user = fill(whole.for_user());
        assert_eq!((of_user.len(), fill(whole.clone()).len()), (2, 6));
        drop(of_user);
        assert_eq!(fill(whole).len(), 8);
    }

    #[test]
    fn large_messages_cannot_take_the_share_of_small_ones() {
        let budget = Arc::new(Budget::default());
        let mut charges: Vec<Charge> = (0..10).map(|_| Charge::new(budget.clone())).collect();
        let admitted = charges[..9]
            .iter_mut()
            .map(|charge| charge.set(16 << 20))
            .filter(|fits| *fits)
            .count();
        assert_eq!(admitted, 8);
        assert!(charges[9].set(SMALL));
        assert!(!charges[9].set(SMALL + 1));

        charges.drain(..9);
        assert!(
            charges[0].set(1 << 30),
            "a huge listing fits once the others are gone"
        );
    }
}
