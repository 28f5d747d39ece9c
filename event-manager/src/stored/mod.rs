//! The stored state: the log and its latest events, the subscriptions, the streams' positions, and the
//! producers.
//!
//! It has no clock, does no I/O, and knows nothing of delivery. It changes only through
//! [`Stored::apply`], so replaying the journal gives the same state. The planner reads it, and hears
//! of each step of a record as a [`Change`]. The one thing that it is told from outside is how far the
//! history on disk reaches.
//!
//! A *subscriber* is a component's name. It has *streams*, each an ordered feed with a position in
//! the log. A stream has *subscriptions*, which say what it gets.

mod apply;
mod block;
mod decide;
mod image;
mod latest;
mod lineage;
mod log;
mod producers;
pub(crate) mod record;
mod retention;
mod segment;
mod selector;
mod snapshot;
mod subscriptions;
mod summary;
mod tables;
mod times;

pub(crate) use self::apply::{Change, Stored};
pub(crate) use self::block::{Archive, Block, Stretch};
pub(crate) use self::decide::{Draft, NumberedBatch, Publish, SubscribePart, Wanted};
pub(crate) use self::latest::LatestView;
pub(crate) use self::lineage::Lineage;
pub(crate) use self::log::Log;
pub(crate) use self::producers::ProducerId;
pub(crate) use self::record::{Locations, Name, StreamKey};
pub(crate) use self::retention::{CacheLimits, HistoryExtent};
#[cfg(test)]
pub(crate) use self::segment::SEGMENT_BYTES;
pub(crate) use self::segment::{CachedEvent, LoggedEvent, Segment, Seq};
pub(crate) use self::selector::{EventPattern, Selector};
pub(crate) use self::snapshot::{DeliveryState, StreamState};
pub(crate) use self::subscriptions::{
    Generation, Life, Stream, StreamId, SubscriberId, Subscription, SubscriptionId,
};
pub(crate) use self::summary::{Needles, Summary};
pub(crate) use self::tables::Tables;
pub(crate) use self::times::Times;
