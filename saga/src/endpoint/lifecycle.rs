//! Serving, connecting and closing.

use tokio::sync::oneshot;

use crate::node::Node;
use crate::url::{Scheme, Url};
use crate::{Endpoint, Error, ErrorKind, Result, Timeout, opening};

/// Opening and closing.
impl Endpoint {
    /// Accepts any number of peers in the background, and returns as soon as they can connect.
    pub async fn listen(&self) -> Result<()> {
        self.serve(None, Timeout::Now).await.map(drop)
    }

    /// Accepts `count` more peers, or with `None` any number, and returns how many came within
    /// `timeout`.
    ///
    /// The endpoint is open as soon as it listens, and goes on accepting after the timeout. Peers
    /// that are refused do not count. If it cannot listen in time, that is an error. It gets at
    /// least a second for that, and with [`Timeout::Now`] the link timeout.
    pub async fn serve(&self, count: Option<usize>, timeout: impl Into<Timeout>) -> Result<usize> {
        let count = count.unwrap_or(usize::MAX);
        let timeout = timeout.into();
        let deadline = timeout.deadline();
        let add_to_quota = |node: &mut Node| {
            node.quota = node.quota.saturating_add(count);
            (node.id, node.accepted)
        };
        let (id, before) = opening::listen(self.core(), timeout, add_to_quota).await?;
        let have_come =
            |node: &mut Node| (node.accepted - before >= count || node.id != id).then_some(());
        Timeout::until(deadline)
            .limit(self.shared().wait(have_come))
            .await;
        Ok(self.shared().node().accepted - before)
    }

    /// Accepts one peer, and returns a new open endpoint that has the link to it.
    pub async fn serve_once(&self, timeout: impl Into<Timeout>) -> Result<Self> {
        let timeout = timeout.into();
        let deadline = timeout.deadline();
        let (waiter, child) = oneshot::channel();
        let queue_up = |_: &mut Node| {
            let resources = &mut *self.core().resources.lock();
            resources.child_waiters.retain(|waiter| !waiter.is_closed());
            resources.child_waiters.insert(0, waiter);
            resources.has_used_serve_once = true;
        };
        opening::listen(self.core(), timeout, queue_up).await?;
        match Timeout::until(deadline).limit(child).await {
            Some(Ok(child)) => Ok(Self::new(child)),
            Some(Err(_)) => Err(Error::incorrect_state(
                "the endpoint closed while it waited for a peer",
            )),
            None => Err(Error::new(ErrorKind::Timeout, "no peer connected in time")),
        }
    }

    /// Connects to the endpoint that serves `url`, or with `""` its own URL. The server may start
    /// meanwhile.
    pub async fn connect(&self, url: &str, timeout: impl Into<Timeout>) -> Result<()> {
        let settings = &self.shared().settings;
        let url: Url = if url.is_empty() {
            settings.url.clone()
        } else {
            url.parse()?
        };
        if settings.replays && url.scheme() != Scheme::Sss {
            return Err(Error::new(
                ErrorKind::IncorrectUrl,
                "only sss:// has a cache to replay",
            ));
        }
        opening::connect(self.core(), &url, timeout.into()).await
    }

    /// Waits until every message that was sent has arrived at all its receivers, and reports those
    /// where one did not.
    pub async fn flush(&self) -> Result<()> {
        self.core().flush().await
    }

    /// Flushes for up to the link timeout, and closes. Messages that were not read are dropped.
    pub async fn close(&self) -> Result<()> {
        self.close_within(self.shared().settings.link_timeout).await
    }

    /// Flushes for up to `timeout`, and closes. The endpoint is closed even if this reports
    /// messages that did not arrive.
    ///
    /// Saying goodbye may take a second more.
    pub async fn close_within(&self, timeout: impl Into<Timeout>) -> Result<()> {
        self.core().close(None, timeout.into()).await
    }

    /// Flushes, and closes the link to one peer.
    pub async fn close_peer(&self, url: &str) -> Result<()> {
        if self.shared().node().link_to(url).is_none() {
            return Err(Error::bad_parameter(format!(
                "this endpoint has no link to {url:?}"
            )));
        }
        self.core()
            .close(Some(url), self.shared().settings.link_timeout.into())
            .await
    }
}
