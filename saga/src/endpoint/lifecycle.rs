//! Serving, connecting and closing.

use tokio::sync::oneshot;

use crate::url::{Scheme, Url};
use crate::{Endpoint, Error, ErrorKind, Result, Timeout, transport};

/// Opening and closing it.
impl Endpoint {
    /// Accepts any number of peers in the background, and returns as soon as they can connect.
    pub async fn listen(&self) -> Result<()> {
        self.serve(None, Timeout::Now).await.map(drop)
    }

    /// Accepts `count` more peers, or with `None` any number, and returns how many came within `timeout`.
    ///
    /// It is open as soon as it listens, and goes on accepting after the timeout. Peers that are refused do not count.
    pub async fn serve(&self, count: Option<usize>, timeout: impl Into<Timeout>) -> Result<usize> {
        let (core, count) = (self.core(), count.unwrap_or(usize::MAX));
        let (id, before) = {
            let _lifecycle = core.lifecycle.lock().await;
            let before = core.update(|node| {
                node.quota = node.quota.saturating_add(count);
                node.accepted
            });
            transport::listen(core)
                .await
                .inspect_err(|_| core.update(|node| node.quota = 0))?;
            (core.node().id, before)
        };
        timeout
            .into()
            .limit(
                core.wait(|node| (node.accepted - before >= count || node.id != id).then_some(())),
            )
            .await;
        Ok(core.node().accepted - before)
    }

    /// Accepts one peer, and returns a new open endpoint that has the link to it.
    pub async fn serve_once(&self, timeout: impl Into<Timeout>) -> Result<Self> {
        let (core, (adopter, child)) = (self.core(), oneshot::channel());
        {
            let _lifecycle = core.lifecycle.lock().await;
            core.update(|_| {
                let attachments = &mut *core.attachments.lock();
                attachments.adopters.retain(|adopter| !adopter.is_closed());
                attachments.adopters.insert(0, adopter);
                attachments.has_adopted = true;
            });
            transport::listen(core).await?;
        }
        let child = timeout
            .into()
            .limit(child)
            .await
            .ok_or_else(|| Error::new(ErrorKind::Timeout, "no peer connected in time"))?;
        child.map_err(|_| Error::incorrect_state("the endpoint closed while it waited for a peer"))
    }

    /// Connects to the endpoint that serves `url`, or with `""` its own URL. An `sss://` name may appear meanwhile.
    pub async fn connect(&self, url: &str, timeout: impl Into<Timeout>) -> Result<()> {
        let core = self.core();
        let url: Url = if url.is_empty() {
            core.settings.url.clone()
        } else {
            url.parse()?
        };
        if core.settings.replays && url.scheme() != Scheme::Sss {
            return Err(Error::new(
                ErrorKind::IncorrectUrl,
                "only sss:// has a cache to replay",
            ));
        }
        transport::connect(core, &url, timeout.into()).await
    }

    /// Waits until every message that was sent has arrived at all its receivers, and reports those where one did not.
    pub async fn flush(&self) -> Result<()> {
        self.core().flush().await
    }

    /// Flushes for up to the link timeout, and closes. Messages that were not read are dropped.
    pub async fn close(&self) -> Result<()> {
        self.close_within(self.core().settings.link_timeout).await
    }

    /// Flushes for up to `timeout`, and closes. It is closed even if this reports messages that did not arrive.
    pub async fn close_within(&self, timeout: impl Into<Timeout>) -> Result<()> {
        self.core().close(None, timeout.into()).await
    }

    /// Flushes, and closes the link to one peer.
    pub async fn close_peer(&self, url: &str) -> Result<()> {
        if !self
            .core()
            .node()
            .links
            .values()
            .any(|link| *link.peer == *url)
        {
            return Err(Error::bad_parameter(format!(
                "this endpoint has no link to {url:?}"
            )));
        }
        self.core()
            .close(Some(url), self.core().settings.link_timeout.into())
            .await
    }
}
