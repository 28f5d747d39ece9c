//! Answers that all viewers share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use sss_wire::Error;
use tokio::sync::Mutex;

/// An answer is kept for this many times as long as it took, which bounds what viewers can cost the daemons.
const KEPT_FOR: u32 = 20;
const MAX_KEPT_TIME: Duration = Duration::from_secs(60);

/// An answer, and the time until which it is used.
pub(super) struct Shared<T>(Mutex<Option<(Arc<T>, Instant)>>);

impl<T> Default for Shared<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Send + Sync + 'static> Shared<T> {
    /// `make` is awaited if the last answer is too old.
    pub(super) async fn get(
        &self,
        make: impl Future<Output = Result<T, Error>>,
    ) -> Result<Arc<T>, Error> {
        let mut kept = self.0.lock().await;
        let started = Instant::now();
        if let Some((answer, _)) = kept.as_ref().filter(|(_, until)| started < *until) {
            return Ok(answer.clone());
        }
        let outdated = kept.take();
        tokio::task::spawn_blocking(|| drop(outdated));
        let answer = Arc::new(make.await?);
        let until = Instant::now() + (KEPT_FOR * started.elapsed()).min(MAX_KEPT_TIME);
        *kept = Some((answer.clone(), until));
        Ok(answer)
    }
}
