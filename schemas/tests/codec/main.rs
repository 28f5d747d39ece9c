//! The codec and the patterns, through the crate's public API.

#![allow(clippy::unwrap_used)]

mod globs;
mod hosts;
mod index;
mod locations;
mod patterns;
mod reading;
mod replies;
mod requests;
mod round_trips;
mod support;
mod well_formedness;
