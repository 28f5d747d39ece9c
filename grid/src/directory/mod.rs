//! A communicator as the service directory has it.
//!
//! Each participant is a leased location of `grid/NAME`. That list decides who is in, and notices
//! only bring the news sooner.

pub(crate) mod join_lock;
pub(crate) mod listing;
pub(crate) mod registration;
