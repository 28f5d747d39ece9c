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
//! A *communicator* is a named group. Each *participant* joins it with [`Grid::builder`], gets a
//! [`Rank`], and then uses its [`Grid`] to send and receive. The service directory records who is
//! in the group, and messages go directly between the participants.
//!
//! A background thread keeps each participant in its communicator, so the application may compute
//! for as long as it likes. [`blocking`] has the same calls without async.
//!
//! # Reading the source
//!
//! Start with `protocol/`, which states the delivery rule and keeps it without any I/O. Then read
//! `member`, which puts that state under a lock and gives it a socket. These are the main paths:
//!
//! | Path | Modules, in order |
//! |---|---|
//! | Joining | `builder`, `admission`, `directory/`, `membership` |
//! | Sending | `grid/sending`, `encoding`, `sender`, `protocol/dispatch`, `udp` or `mail/` |
//! | Receiving | `udp` or `mail/`, `router`, `protocol/state`, `protocol/inbox`, `grid/receiving` |
//!
//! Three types stand for a participant. A [`Participant`] is its public description, a `Peer` adds
//! what the protocol needs to know of it, and a `Member` is a participant that runs in this
//! process.

// The modules are listed in layers. Each uses only its own layer and those above it.

// Plain data.
mod encoding;
mod error;
mod message;
mod participant;
mod status;

// Decisions, with no I/O.
mod protocol;

// Sockets, the directory and the runtime. These know nothing of members.
mod background;
mod deadline;
mod directory;
mod key_exchange;
mod registry;
mod udp;

// The members in this process, and the routing of packets to them.
mod group;
mod member;
mod router;

// Joining, sending and background work, on behalf of a member.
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

/// Makes property tests try the same cases on every run.
#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
    proptest::test_runner::Config {
        rng_seed,
        failure_persistence: None,
        ..Default::default()
    }
}
