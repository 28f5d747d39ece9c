//! What the renewer tells the holder of a lease: its current state, and notices of changes.

use tokio::time::Instant;

use crate::{Error, Location};

/// An owner's turn ends when this much of its ttl has passed without a renewal. The rest is its
/// time to stop.
pub(super) const TURN_FRACTION_OF_TTL: f64 = 0.7;
pub(super) const RENEWAL_TOO_LATE: &str = "its lease could not be renewed in time";

/// The current state of a lease.
#[derive(Clone, Debug)]
pub struct LeaseState {
    /// When the last successful renewal was sent. The lease lasts for at least its ttl from then.
    pub renewed: Instant,
    /// The host that is registered.
    pub host: String,
    /// Why an owner's turn has ended, if it has.
    pub(super) ended_by: Option<String>,
    /// Whether another owner has taken the name.
    pub is_lost: bool,
}

/// Something that has happened to a lease. Notices are for information, and none requires action.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum LeaseNotice {
    /// Renewing has begun to fail. It is sent again if the failure changes from transient to
    /// permanent, as when another instance takes an exclusive name, or the other way round.
    RenewalFailed(Error),
    /// Renewing works again, and the location was registered all along.
    Renewed,
    /// The location had expired or been deleted, and is registered again. For a while nobody could
    /// find it.
    RegisteredAgain,
    /// This machine's address has changed, and this is the new location. It happens only if the
    /// host was chosen automatically.
    Moved(Box<Location>),
}
