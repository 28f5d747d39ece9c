//! Waiting for events. All clients that wait share one connection to the event manager.

mod feed;
mod frames;

pub(crate) use self::feed::{Feed, FeedRead, Reader};
pub(crate) use self::frames::Frames;
