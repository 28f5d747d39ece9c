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
//!     status.missing().for_each(|(rank, count)| eprintln!("{rank} owes {count} answers"));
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

mod builder;
mod core;
mod door;
mod entry;
mod error;
mod grid;
mod handover;
mod inbox;
mod keeper;
mod link;
mod mail;
mod message;
mod packet;
mod participant;
mod sending;
mod state;
mod station;
mod status;
mod udp;

pub use builder::Builder;
pub use error::{Error, Result};
pub use grid::{Changes, Grid, Subscription};
pub use mail::{Mail, MailServer};
pub use message::{Message, Rank, Transport};
pub use participant::{Change, Participant};
pub use station::{Dropped, Station};
pub use status::Status;

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
