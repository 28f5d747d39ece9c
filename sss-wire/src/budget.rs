//! The memory that all connections of a server share.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::Refusal;

/// What one connection may hold without drawing on the budget, so that the smallest requests always fit.
const ALLOWANCE: usize = 2 << 10;
/// Messages up to this size are small.
const SMALL: usize = 64 << 10;
const TOTAL: usize = 192 << 20;
/// Large messages stop here, and leave the rest to small ones.
const LARGE_SHARE: usize = 128 << 20;

/// Counts the bytes of messages that connections hold.
#[derive(Debug, Default)]
pub struct Budget {
    small: AtomicUsize,
    large: AtomicUsize,
}

/// One connection's draw on a budget.
#[derive(Debug)]
pub struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
    small_up_to: usize,
}

impl Charge {
    pub(crate) fn new(budget: Arc<Budget>) -> Self {
        Self {
            budget,
            bytes: 0,
            small_up_to: SMALL,
        }
    }

    /// Charges the `bytes` that a message of `length` takes once it is decoded. So few that they are free give `None`.
    pub(crate) fn for_decoded(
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

    fn share(&self, bytes: usize) -> (&AtomicUsize, usize) {
        if bytes <= self.small_up_to {
            (&self.budget.small, TOTAL - LARGE_SHARE)
        } else {
            (&self.budget.large, LARGE_SHARE)
        }
    }

    /// Records that the connection now holds `bytes`, and says whether the budget has room for them.
    #[inline]
    pub(crate) fn set(&mut self, bytes: usize) -> bool {
        let held = std::mem::replace(&mut self.bytes, bytes);
        if held > ALLOWANCE {
            self.share(held).0.fetch_sub(held, Relaxed);
        }
        if bytes <= ALLOWANCE {
            return true;
        }
        let (used, share) = self.share(bytes);
        // A listing may outgrow the whole share. It counts as half here, so that it can be sent on a quiet server.
        used.fetch_add(bytes, Relaxed) + bytes.min(share / 2) <= share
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
