//! A cache for an answer that is costly to make, shared by everyone who views the page.

use std::sync::Arc;
use std::time::{Duration, Instant};

use sss_wire::Error;
use tokio::sync::Mutex;

/// An answer is kept for this many times as long as it took to make, which bounds the load that
/// viewers can put on the daemons.
const LIFETIME_FACTOR: u32 = 20;
const MAX_LIFETIME: Duration = Duration::from_secs(60);

pub(super) struct Cached<T>(Mutex<Option<Entry<T>>>);

struct Entry<T> {
    answer: Arc<T>,
    expires: Instant,
}

impl<T> Default for Cached<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Send + Sync + 'static> Cached<T> {
    /// Returns the cached answer, or awaits `make` if that has expired. Other callers wait
    /// meanwhile.
    pub(super) async fn get(
        &self,
        make: impl Future<Output = Result<T, Error>>,
    ) -> Result<Arc<T>, Error> {
        let mut cached = self.0.lock().await;
        let started = Instant::now();
        if let Some(entry) = &*cached
            && started < entry.expires
        {
            return Ok(entry.answer.clone());
        }
        // Freeing a huge listing takes too long for the serving thread.
        let expired = cached.take();
        tokio::task::spawn_blocking(|| drop(expired));

        let answer = Arc::new(make.await?);
        let lifetime = (LIFETIME_FACTOR * started.elapsed()).min(MAX_LIFETIME);
        *cached = Some(Entry {
            answer: answer.clone(),
            expires: Instant::now() + lifetime,
        });
        Ok(answer)
    }
}
