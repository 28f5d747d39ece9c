//! Sending and receiving.

use std::sync::Arc;

use crate::node::{Outgoing, Signer};
use crate::url::Scheme;
use crate::{
    Endpoint, Error, ErrorKind, Message, Result, Select, Timeout, Topology, signature, transport,
};

/// Sending and receiving.
impl Endpoint {
    /// Sends a message to everyone that the topology reaches. With no peer it is discarded.
    ///
    /// Unless it is unreliable, this waits while a receiver is 16 MiB behind, and returns once the
    /// message is queued. A receiver that takes nothing for the link timeout, and so holds up
    /// others, is passed over. An error with [`Error::peers`] says that *earlier* messages did not
    /// reach those; the others still get this one.
    #[inline]
    pub async fn send(&self, message: impl Into<Message>) -> Result<()> {
        self.send_message(message.into(), "", "").await
    }

    /// Sends a message to one receiver alone.
    pub async fn send_to(&self, receiver: &str, message: impl Into<Message>) -> Result<()> {
        self.send_message(message.into(), receiver, "").await
    }

    /// Sends a message to those who joined a channel. The sender need not be among them.
    pub async fn send_on(&self, channel: &str, message: impl Into<Message>) -> Result<()> {
        self.check_channel(channel)?;
        self.send_message(message.into(), "", channel).await
    }

    /// The size of the next message, or `None` if none comes in time. The next `recv` to start gets
    /// that message.
    pub async fn test(&self, timeout: impl Into<Timeout>) -> Result<Option<usize>> {
        self.test_matching(Select::ANY, timeout).await
    }

    /// As [`Endpoint::test`], for one sender or channel.
    pub async fn test_matching(
        &self,
        select: Select<'_>,
        timeout: impl Into<Timeout>,
    ) -> Result<Option<usize>> {
        let call = self.shared().node().begin_call();
        timeout
            .into()
            .limit(self.shared().wait(|node| node.test(select, call)))
            .await
            .transpose()
    }

    /// Takes the next message. Safe to cancel. If a peer has closed the endpoint, the messages that
    /// had arrived are returned before the error.
    #[inline]
    pub async fn recv(&self, timeout: impl Into<Timeout>) -> Result<Message> {
        self.recv_matching(Select::ANY, timeout).await
    }

    /// As [`Endpoint::recv`], for one sender or channel. The other messages stay.
    #[inline]
    pub async fn recv_matching(
        &self,
        select: Select<'_>,
        timeout: impl Into<Timeout>,
    ) -> Result<Message> {
        let mut call = None;
        let next = self.shared().wait(|node| {
            let call = *call.get_or_insert_with(|| node.begin_call());
            node.recv(select, call)
        });
        timeout
            .into()
            .limit(next)
            .await
            .unwrap_or_else(|| Err(Error::new(ErrorKind::Timeout, "no message came in time")))
    }

    /// Receives into `message`. If that has its own buffer, what does not fit is dropped: see
    /// [`Message::full_size`].
    pub async fn recv_into(
        &self,
        message: &mut Message,
        select: Select<'_>,
        timeout: impl Into<Timeout>,
    ) -> Result<()> {
        let received = self.recv_matching(select, timeout).await?;
        message.fill_from(received);
        Ok(())
    }

    /// Sends to `receiver` on `channel`. An empty receiver means all, and an empty channel is the
    /// default one.
    #[inline]
    async fn send_message(
        &self,
        mut message: Message,
        receiver: &str,
        channel: &str,
    ) -> Result<()> {
        let shared = self.shared();
        let name = |name: &str| (!name.is_empty()).then(|| Arc::<str>::from(name));
        let attributes = std::mem::take(&mut message.attributes);
        let mut outgoing = Outgoing {
            receiver: name(receiver),
            channel: name(channel),
            attributes,
            payload: message.into_data(),
            ..Outgoing::default()
        };
        // Yield now and then, so that a loop of sends lets the links' tasks write.
        tokio::task::consume_budget().await;

        let properties = self.properties();
        if properties.is_lossy()
            && outgoing.payload.len() > transport::MAX_UDP_MESSAGE_BYTES
            && self.core().resources.lock().scheme == Some(Scheme::Udp)
        {
            return Err(Error::bad_parameter(
                "a message on udp:// may have 8 MiB; use tcp:// or sss://",
            ));
        }
        if properties.is_relayed() && properties.correctness.needs_certificates() {
            outgoing.signer = Some(Box::new(Signer {
                credentials: shared.settings.session.credentials()?.clone(),
                payload_digest: signature::digest_of(&outgoing.payload),
            }));
        }
        let bus = (properties.topology == Topology::PublishSubscriber).then(|| self.core().bus());
        let sent = match bus.as_ref().and_then(|bus| bus.get()) {
            Some(bus) => Box::pin(bus.send(outgoing)).await,
            None => shared.send_on_links(outgoing).await.map(drop),
        };
        shared.node().take_failures().and(sent)
    }
}
