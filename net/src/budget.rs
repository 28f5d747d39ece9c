//! Bounding the memory that a server's connections hold in messages.
//!
//! A server has one [`Budget`], and each connection keeps a [`Charge`] on it up to date. Bytes are
//! counted even when they do not fit, because they are already in memory. The connection that is
//! told so must refuse its message and lower its charge.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use sss_schemas::Refusal;

/// A connection may hold this much without being charged, so the smallest requests always fit.
const FREE_BYTES: usize = 2 << 10;
/// Messages up to this size are charged to the pool for small messages.
const MAX_SMALL_BYTES: usize = 64 << 10;
/// Large messages have a pool of their own, so that they leave room for small ones.
const SERVER_POOLS: Pools<usize> = Pools {
    small: 64 << 20,
    large: 128 << 20,
};
/// How much of the server's pools one user with a quota may take. The largest request still fits.
const USER_POOLS: Pools<usize> = Pools {
    small: 16 << 20,
    large: 40 << 20,
};

#[derive(Debug, Default)]
struct Pools<T> {
    small: T,
    large: T,
}

#[derive(Clone, Copy)]
enum SizeClass {
    Small,
    Large,
}

impl<T> Pools<T> {
    fn get(&self, class: SizeClass) -> &T {
        match class {
            SizeClass::Small => &self.small,
            SizeClass::Large => &self.large,
        }
    }
}

/// Counts the bytes of messages that connections hold.
#[derive(Debug, Default)]
pub struct Budget {
    used: Pools<AtomicUsize>,
    /// If this is one user's budget, the server's budget, which is charged for the same bytes.
    parent: Option<Arc<Budget>>,
}

impl Budget {
    /// Creates a smaller budget within this one, for all the connections of one user.
    pub fn for_user(self: &Arc<Self>) -> Arc<Self> {
        Arc::new(Self {
            used: Pools::default(),
            parent: Some(self.clone()),
        })
    }

    /// Counts `bytes` whether or not they fit, and returns whether they do.
    fn take(&self, class: SizeClass, bytes: usize) -> bool {
        let (pools, fits_parent) = match &self.parent {
            Some(parent) => (USER_POOLS, parent.take(class, bytes)),
            None => (SERVER_POOLS, true),
        };
        let pool = *pools.get(class);
        let used = self.used.get(class).fetch_add(bytes, Relaxed);
        // A listing may be larger than the whole pool. Here it counts as at most half of the pool,
        // so that a quiet server can still send it.
        fits_parent && used + bytes.min(pool / 2) <= pool
    }

    fn release(&self, class: SizeClass, bytes: usize) {
        self.used.get(class).fetch_sub(bytes, Relaxed);
        if let Some(parent) = &self.parent {
            parent.release(class, bytes);
        }
    }
}

/// The bytes that one connection or request holds of a [`Budget`]. Dropping it releases them.
#[derive(Debug)]
pub struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
    /// The largest charge that goes to the pool for small messages.
    small_up_to: usize,
}

impl Charge {
    /// Creates a charge of zero bytes.
    pub fn new(budget: Arc<Budget>) -> Self {
        Self {
            budget,
            bytes: 0,
            small_up_to: MAX_SMALL_BYTES,
        }
    }

    /// Charges the `bytes` that a message of `length` bytes takes once it is decoded.
    ///
    /// Returns `None` if the amount is too small to be charged, and a refusal if it does not fit.
    pub fn for_decoded(
        budget: &Arc<Budget>,
        length: usize,
        bytes: usize,
    ) -> Result<Option<Self>, Refusal> {
        if bytes <= FREE_BYTES {
            return Ok(None);
        }
        // A small message stays in the small pool, unless decoding has inflated it enormously.
        let mut charge = Self {
            budget: budget.clone(),
            bytes: 0,
            small_up_to: if length <= MAX_SMALL_BYTES {
                16 * MAX_SMALL_BYTES
            } else {
                0
            },
        };
        if charge.set(bytes) {
            Ok(Some(charge))
        } else {
            Err(Refusal::unavailable(
                "too many large requests are being handled at once; retry shortly",
            ))
        }
    }

    /// Replaces the charge with `bytes`, and returns whether the budget has room for them.
    #[inline]
    pub fn set(&mut self, bytes: usize) -> bool {
        let previous = std::mem::replace(&mut self.bytes, bytes);
        if previous > FREE_BYTES {
            self.budget.release(self.class_of(previous), previous);
        }
        if bytes <= FREE_BYTES {
            return true;
        }
        self.budget.take(self.class_of(bytes), bytes)
    }

    #[inline]
    fn class_of(&self, bytes: usize) -> SizeClass {
        if bytes <= self.small_up_to {
            SizeClass::Small
        } else {
            SizeClass::Large
        }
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
        let server = Arc::new(Budget::default());
        let fill = |budget: Arc<Budget>| -> Vec<Charge> {
            let one = || Some(Charge::new(budget.clone()));
            std::iter::from_fn(one)
                .map_while(|mut charge| charge.set(16 << 20).then_some(charge))
                .collect()
        };
        let of_user = fill(server.for_user());
        assert_eq!(of_user.len(), 2);
        assert_eq!(fill(server.clone()).len(), 6);
        drop(of_user);
        assert_eq!(fill(server).len(), 8);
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
        assert!(charges[9].set(MAX_SMALL_BYTES));
        assert!(!charges[9].set(MAX_SMALL_BYTES + 1));

        charges.drain(..9);
        assert!(
            charges[0].set(1 << 30),
            "a huge listing fits once the others are gone"
        );
    }
}
