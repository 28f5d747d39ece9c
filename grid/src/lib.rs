//! Send, scatter and gather among a changing group, over memory, UDP, multicast or mail.
//!
//! ```
//! use std::time::Duration;
//!
//! use sss_grid::{Grid, Result};
//!
//! async fn coordinate(grid: Grid) -> Result<u64> {
//!     grid.wait_for(3).await?;
//!     let mut status = grid.scatter_each(1..=30).await?;
//!     let answers = grid.gather(&mut status, Duration::from_secs(60)).await?;
//!     for (rank, count) in status.missing() {
//!         eprintln!("{rank} owes {count} answers");
//!     }
//!     answers.iter().map(|answer| answer.decode::<u64>()).sum()
//! }
//!
//! async fn work(grid: Grid) -> Result<()> {
//!     loop {
//!         let task = grid.receive().await?;
//!         grid.send(task.sender(), &task.decode::<u64>()?.pow(2)).await?;
//!     }
//! }
//!
//! # let cluster = sss_tests::Cluster::start();
//! # let client = cluster.client();
//! # tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
//! let squares = Grid::builder("squares").client(&client);
//! for _ in 0..3 {
//!     tokio::spawn(work(squares.clone().join().await?));
//! }
//! assert_eq!(coordinate(squares.join().await?).await?, 9455);
//! # Result::<()>::Ok(()) }).unwrap();
//! ```
//!
//! A background thread keeps each participant in its communicator, so the application may compute
//! for as long as it likes. [`blocking`] has the same calls without async.

// Each module uses only those in its own block and the blocks above it, and none in a circle.

// Plain data.
mod encoding;
mod error;
mod message;
mod participant;
mod status;

// Decisions, with no I/O.
mod protocol;

// Ways to the outside, which know of no member.
mod background;
mod deadline;
mod directory;
mod key_exchange;
mod registry;
mod udp;

// Members, and what arrives for them.
mod group;
mod member;
mod router;

// What works for a member.
mod admission;
mod mail;
mod membership;
mod sender;
mod station;

// The application's calls.
pub mod blocking;
mod builder;
mod changes;
mod grid;
mod subscription;

pub use builder::Builder;
pub use changes::Changes;
pub use error::{Error, Result};
pub use grid::Grid;
pub use mail::{Mail, MailServer};
pub use message::{Message, Transport};
pub use participant::{Change, Participant, Rank};
pub use router::Dropped;
pub use station::Station;
pub use status::Status;
pub use subscription::Subscription;

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
