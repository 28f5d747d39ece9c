//! The journal as a daemon uses it.
//!
//! A [`Journal`] gives access to the state, and passes changes to the committer. With no store, it
//! plans and applies them itself.

use std::sync::{Arc, OnceLock};

use parking_lot::MutexGuard;
use sss_schemas::Refusal;
use tokio::sync::{mpsc, oneshot};

use super::committer::{Job, Shared};
use super::entry::Format;
use super::image::Image;
use super::large::{LargeAction, LargeRequest, PartSize};
use super::machine::Machine;
use super::origin::{Origin, OriginCheck, OriginProbe};
use crate::{ExitOnPanic, Micros};

/// A [`Machine`] and its store. Clones share both.
pub struct Journal<M: Machine> {
    pub(super) shared: Arc<Shared<M>>,
    pub(super) backend: Arc<Backend<M>>,
}

/// Where changes go.
pub(super) enum Backend<M: Machine> {
    /// Nothing is stored. The lock lets one large request run at a time.
    Memory(tokio::sync::Mutex<()>),
    /// Changes go to a committer. A replica has none until it is elected.
    Store(OnceLock<CommitterHandle<M>>),
}

/// The way to a running committer, and to the origin of its store.
pub(super) struct CommitterHandle<M: Machine> {
    pub(super) jobs: mpsc::Sender<Job<M>>,
    pub(super) origin_probe: OriginProbe,
}

impl<M: Machine> Journal<M> {
    /// A journal that reads and stores nothing.
    pub fn in_memory(machine: M) -> Self {
        Self {
            shared: Arc::new(Shared::new(machine, Format::CURRENT)),
            backend: Arc::new(Backend::Memory(Default::default())),
        }
    }

    /// The state, for reading and for changes that need not last.
    pub fn state(&self) -> MutexGuard<'_, M> {
        self.shared.state.lock()
    }

    /// Plans, stores and applies `command`. Once it is queued, it takes effect even if this is
    /// cancelled.
    pub async fn submit(&self, command: M::Command) -> Result<M::Outcome, Refusal> {
        if !self.is_durable() {
            let _guard = ExitOnPanic;
            let mut state = self.state();
            let record = state.plan(command, &mut M::Draft::default())?;
            return Ok(record
                .map(|record| state.apply(record, 0))
                .unwrap_or_default());
        }
        let (answer, outcome) = oneshot::channel();
        self.send(Job::Commit(command, answer)).await?;
        outcome.await.map_err(|_| stopping())?
    }

    /// How large the parts for [`Journal::submit_parts`] should be.
    pub fn part_size(&self) -> PartSize {
        PartSize::of(self.format())
    }

    /// The same as [`Journal::submit`] for a request in parts, of which all take effect or none.
    ///
    /// Other changes may come between the parts, and readers may see some before the rest.
    pub async fn submit_parts(
        &self,
        mut parts: Vec<M::Command>,
    ) -> Result<Vec<M::Outcome>, Refusal> {
        if parts.len() <= 1 {
            let Some(only) = parts.pop() else {
                return Ok(Vec::new());
            };
            return Ok(vec![self.submit(only).await?]);
        }
        let (answer, outcomes) = oneshot::channel();
        let request = Box::new(LargeRequest::new(parts, Some(answer)));
        match &*self.backend {
            Backend::Store(_) => self.send(Job::Large(request)).await?,
            Backend::Memory(_) => drop(tokio::spawn(self.clone().run_in_memory(request))),
        }
        outcomes.await.map_err(|_| stopping())?
    }

    /// A copy of the state, with every change that was acknowledged before this call.
    pub async fn image(&self) -> Result<Image, Refusal> {
        if let Backend::Memory(one_at_a_time) = &*self.backend {
            let _exclusive = one_at_a_time.lock().await;
            return Ok(self.state().image());
        }
        let (answer, image) = oneshot::channel();
        self.send(Job::Image(answer)).await?;
        image.await.map_err(|_| stopping())
    }

    /// Whether changes outlast the process.
    pub fn is_durable(&self) -> bool {
        matches!(*self.backend, Backend::Store(_))
    }

    /// The format that records must keep to. It never falls.
    pub fn format(&self) -> Format {
        *self.shared.format.borrow()
    }

    /// Completes once records may have the current format.
    pub async fn upgraded(&self) {
        let mut formats = self.shared.format.subscribe();
        drop(formats.wait_for(|format| *format == Format::CURRENT).await);
    }

    /// Finds out whether the store was restored from a backup since `stored` was taken, and takes a
    /// new origin.
    ///
    /// If no origin is stored, the time of the `last_change` is used instead. The result is `None`
    /// if there is no way to tell.
    pub async fn check_origin(
        &self,
        stored: Option<Origin>,
        last_change: Option<Micros>,
    ) -> std::io::Result<Option<OriginCheck>> {
        match self.committer() {
            Some(committer) => committer.origin_probe.examine(stored, last_change).await,
            None => Ok(None),
        }
    }

    /// Makes all earlier origins look like those of a backup. Call it once `origin` is stored.
    pub async fn forget_origins_before(&self, origin: Origin) {
        if let Some(committer) = self.committer() {
            committer.origin_probe.keep_only(origin).await;
        }
    }

    /// Why changes are being refused, if they are.
    pub fn fault(&self) -> Option<String> {
        self.shared.fault.lock().clone()
    }

    /// Commits what is queued, and closes the store.
    pub async fn close(&self) {
        let (closer, closed) = oneshot::channel();
        if self.send(Job::Close(closer)).await.is_ok() {
            closed.await.unwrap_or_default();
        }
    }

    pub(super) fn committer(&self) -> Option<&CommitterHandle<M>> {
        match &*self.backend {
            Backend::Memory(_) => None,
            Backend::Store(committer) => committer.get(),
        }
    }

    async fn send(&self, job: Job<M>) -> Result<(), Refusal> {
        let Some(committer) = self.committer() else {
            return Err(Refusal::unavailable(
                "this replica does not lead; retry shortly",
            ));
        };
        committer.jobs.send(job).await.map_err(|_| stopping())
    }

    async fn run_in_memory(self, mut request: Box<LargeRequest<M>>) {
        let Backend::Memory(one_at_a_time) = &*self.backend else {
            return;
        };
        let _exclusive = one_at_a_time.lock().await;
        let _guard = ExitOnPanic;
        while !request.is_finished() {
            let action = request.plan(&mut self.state());
            if let LargeAction::Step = action {
                request.step(&mut self.state(), 0);
            }
            tokio::task::yield_now().await;
        }
        request.answer();
    }
}

impl<M: Machine> Clone for Journal<M> {
    fn clone(&self) -> Self {
        Self {
            shared: self.shared.clone(),
            backend: self.backend.clone(),
        }
    }
}

impl<M: Machine> std::fmt::Debug for Journal<M> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Journal")
            .field("durable", &self.is_durable())
            .finish_non_exhaustive()
    }
}

fn stopping() -> Refusal {
    Refusal::unavailable("the daemon is stopping; retry shortly")
}
