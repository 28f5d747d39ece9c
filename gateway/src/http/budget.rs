//! A bound on the memory that large bodies and replies take together.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::limits::SMALL_BYTES;
use crate::problem::Problem;

/// A number of bytes that requests share. Clones draw on the same bytes.
#[derive(Clone)]
pub(crate) struct Budget {
    free: Arc<Semaphore>,
    total: usize,
}

/// A part of a budget, which goes back when this is dropped.
pub(crate) struct Charge {
    budget: Budget,
    permit: Option<OwnedSemaphorePermit>,
}

/// Text that keeps its charge until the client has taken the last of it.
struct Charged {
    text: String,
    _permit: Option<OwnedSemaphorePermit>,
}

impl Budget {
    pub(crate) fn new(total: usize) -> Self {
        Self {
            free: Semaphore::new(total).into(),
            total,
        }
    }

    /// A charge of nothing so far.
    pub(crate) fn charge(&self) -> Charge {
        Charge {
            budget: self.clone(),
            permit: None,
        }
    }

    /// Charges for `text`, or refuses if there is no room.
    pub(crate) fn try_hold(&self, text: String) -> Result<Bytes, Problem> {
        let mut charge = self.charge();
        charge.grow_to(text.len())?;
        Ok(Bytes::from_owner(Charged {
            text,
            _permit: charge.permit,
        }))
    }

    /// Charges for `text`, and waits if there is no room.
    pub(crate) async fn hold(&self, text: String) -> Bytes {
        let permit = match self.cost_of(text.len()) {
            0 => None,
            cost => self.free.clone().acquire_many_owned(cost).await.ok(),
        };
        Bytes::from_owner(Charged {
            text,
            _permit: permit,
        })
    }

    /// What is larger than the whole budget takes all of it.
    fn cost_of(&self, bytes: usize) -> u32 {
        let cost = bytes.saturating_sub(SMALL_BYTES).min(self.total);
        cost.try_into().unwrap_or(u32::MAX)
    }
}

impl Charge {
    /// Raises the charge to cover `bytes`, or refuses. It does not wait for room, since bodies that
    /// each held a part while they waited could wait for ever.
    pub(crate) fn grow_to(&mut self, bytes: usize) -> Result<(), Problem> {
        let paid = self.permit.as_ref().map_or(0, |held| held.num_permits());
        let due = self.budget.cost_of(bytes).saturating_sub(paid as u32);
        if due == 0 {
            return Ok(());
        }
        let more = self.budget.free.clone().try_acquire_many_owned(due);
        let more = more.map_err(|_| {
            Problem::unavailable("the gateway has no room for another large message just now")
        })?;
        match &mut self.permit {
            Some(held) => held.merge(more),
            None => self.permit = Some(more),
        }
        Ok(())
    }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        self.text.as_bytes()
    }
}
