//! How a communicator is stored in the service directory.
//!
//! Each participant is a leased location of `grid/NAME`. That list decides who is in the
//! communicator. The notices that participants send each other only bring the news sooner.
//!
//! - `registration` converts between a participant and its location.
//! - `listing` reads the list, and removes a participant from it.
//! - `join_lock` gives out ranks.

pub(crate) mod join_lock;
pub(crate) mod listing;
pub(crate) mod registration;
