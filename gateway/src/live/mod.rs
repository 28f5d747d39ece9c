//! Waiting for events without a connection to the event manager for each who waits.

mod feed;
mod frames;

pub(crate) use self::feed::{Feed, News, Reader};
pub(crate) use self::frames::Frames;
