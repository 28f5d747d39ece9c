//! Participants for programs without async. Do not use them from inside an async runtime.
//!
//! ```
//! use std::time::Duration;
//!
//! use sss_grid::{Grid, Result, blocking};
//!
//! # let cluster = sss_tests::Cluster::start();
//! # let client = cluster.client();
//! let squares = Grid::builder("squares").client(&client);
//! let coordinator = blocking::Grid::join(squares.clone())?;
//! let worker = std::thread::spawn(|| -> Result<()> {
//!     let grid = blocking::Grid::join(squares)?;
//!     let task = grid.receive()?;
//!     grid.send(task.sender(), &task.decode::<u64>()?.pow(2))?;
//!     grid.leave()
//! });
//!
//! coordinator.with_timeout(Duration::from_secs(60)).wait_for(1)?;
//! let mut status = coordinator.scatter(&7)?;
//! let answers = coordinator.gather(&mut status, Duration::from_secs(60))?;
//! assert_eq!(answers[0].decode::<u64>()?, 49);
//! # worker.join().unwrap()?;
//! # Result::<()>::Ok(())
//! ```

use std::time::Duration;

use serde::Serialize;
use tokio::runtime::Runtime;

use crate::background;
use crate::builder::Builder;
use crate::error::{Error, Result};
use crate::message::{Message, Transport};
use crate::participant::{Change, Participant, Rank};
use crate::status::Status;
use crate::subscription::{Subscriber, Subscription, call_handler};

/// A [`crate::Grid`] whose calls block. Any number of threads, and its own handler, may share it.
#[derive(Clone, Debug)]
pub struct Grid {
    inner: crate::grid::Grid,
    runtime: &'static Runtime,
}

impl Grid {
    /// Joins as the participant that `builder` describes.
    pub fn join(builder: Builder) -> Result<Self> {
        let runtime = background::runtime()?;
        let inner = runtime.block_on(builder.join())?;
        Ok(Self { inner, runtime })
    }

    /// As [`crate::Grid::via`].
    pub fn via(&self, transport: Transport) -> Self {
        Self {
            inner: self.inner.via(transport),
            runtime: self.runtime,
        }
    }

    /// As [`crate::Grid::with_timeout`].
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self {
            inner: self.inner.with_timeout(timeout),
            runtime: self.runtime,
        }
    }

    /// As [`crate::Grid::changes`].
    pub fn changes(&self) -> Changes {
        Changes {
            inner: Some(self.inner.changes()),
            runtime: self.runtime,
        }
    }

    /// As [`crate::Grid::subscribe`], but `handler` runs on a thread of its own, so it may block
    /// and send.
    pub fn subscribe(
        &self,
        mut handler: impl FnMut(Message) + Send + 'static,
    ) -> Result<Subscription> {
        let (subscriber, subscription) = Subscriber::new(self.inner.member())?;
        let runtime = self.runtime;
        let handle_all = move || {
            while let Some(message) = runtime.block_on(subscriber.next()) {
                call_handler(&mut handler, message);
            }
        };
        std::thread::Builder::new()
            .name("sss-grid-handler".into())
            .spawn(handle_all)
            .map_err(|error| Error::Setup(format!("cannot start the handler's thread: {error}")))?;
        Ok(subscription)
    }

    /// As [`crate::Grid::rank`].
    pub fn rank(&self) -> Rank {
        self.inner.rank()
    }

    /// As [`crate::Grid::destinations`].
    pub fn destinations(&self) -> Vec<Participant> {
        self.inner.destinations()
    }

    /// As [`crate::Grid::destination_count`].
    pub fn destination_count(&self) -> usize {
        self.inner.destination_count()
    }

    /// As [`crate::Grid::parm`].
    pub fn parm(&self, rank: Rank) -> Option<String> {
        self.inner.parm(rank)
    }

    /// As [`crate::Grid::ranks_with_parm`].
    pub fn ranks_with_parm(&self, parm: &str) -> Vec<Rank> {
        self.inner.ranks_with_parm(parm)
    }

    /// As [`crate::Grid::wait_for`].
    pub fn wait_for(&self, count: usize) -> Result<()> {
        self.runtime.block_on(self.inner.wait_for(count))
    }

    /// As [`crate::Grid::send`].
    pub fn send(&self, rank: Rank, value: &(impl Serialize + ?Sized)) -> Result<()> {
        self.runtime.block_on(self.inner.send(rank, value))
    }

    /// As [`crate::Grid::scatter`].
    pub fn scatter(&self, value: &(impl Serialize + ?Sized)) -> Result<Status> {
        self.runtime.block_on(self.inner.scatter(value))
    }

    /// As [`crate::Grid::scatter_each`].
    pub fn scatter_each(&self, items: impl IntoIterator<Item = impl Serialize>) -> Result<Status> {
        self.runtime.block_on(self.inner.scatter_each(items))
    }

    /// As [`crate::Grid::flush`].
    pub fn flush(&self) -> Result<()> {
        self.runtime.block_on(self.inner.flush())
    }

    /// As [`crate::Grid::receive`].
    pub fn receive(&self) -> Result<Message> {
        self.runtime.block_on(self.inner.receive())
    }

    /// As [`crate::Grid::try_receive`].
    pub fn try_receive(&self) -> Result<Option<Message>> {
        self.inner.try_receive()
    }

    /// As [`crate::Grid::expecting`].
    pub fn expecting(&self, count: usize) -> Status {
        self.inner.expecting(count)
    }

    /// As [`crate::Grid::gather`].
    pub fn gather(&self, status: &mut Status, timeout: Duration) -> Result<Vec<Message>> {
        self.runtime.block_on(self.inner.gather(status, timeout))
    }

    /// As [`crate::Grid::remove`].
    pub fn remove(&self, rank: Rank) -> Result<()> {
        self.runtime.block_on(self.inner.remove(rank))
    }

    /// As [`crate::Grid::leave`].
    pub fn leave(self) -> Result<()> {
        self.runtime.block_on(self.inner.leave())
    }
}

/// A [`crate::Changes`] as an iterator. Its last item is the [`Error::Out`] of this participant.
#[derive(Debug)]
pub struct Changes {
    /// `None` once the iterator has ended.
    inner: Option<crate::changes::Changes>,
    runtime: &'static Runtime,
}

impl Iterator for Changes {
    type Item = Result<Change>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.runtime.block_on(self.inner.as_mut()?.next());
        if matches!(next, Err(Error::Out { .. })) {
            self.inner = None;
        }
        Some(next)
    }
}
