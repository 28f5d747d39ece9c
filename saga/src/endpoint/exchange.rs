//! Sending and receiving.

use std::sync::Arc;

use crate::node::Outgoing;
use crate::url::Scheme;
use crate::{Endpoint, Error, ErrorKind, Message, Result, Timeout, Topology, signature, transport};

/// Which messages a `test` or a `recv` is about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Select<'a> {
    pub(crate) sender: Option<&'a str>,
    pub(crate) channel: Option<&'a str>,
}

impl<'a> Select<'a> {
    /// All of them.
    pub const ANY: Self = Self {
        sender: None,
        channel: None,
    };

    /// Those from one endpoint. The empty URL means any.
    pub fn sender(url: &'a str) -> Self {
        Self {
            sender: Some(url).filter(|url| !url.is_empty()),
            channel: None,
        }
    }

    /// Those on one channel. The default one is empty.
    pub fn channel(name: &'a str) -> Self {
        Self::ANY.on(name)
    }

    /// Narrows it to one channel.
    pub fn on(self, channel: &'a str) -> Self {
        Self {
            channel: Some(channel),
            ..self
        }
    }
}

/// Sending and receiving.
impl Endpoint {
    /// Sends a message to everyone that the topology reaches. With no peer it is discarded.
    ///
    /// Unless it is unreliable, this waits while a receiver is 16 MiB behind, and returns once the message is queued.
    /// An error with [`Error::peers`] says that *earlier* messages did not reach those; the others still get this one.
    #[inline]
    pub async fn send(&self, message: impl Into<Message>) -> Result<()> {
        self.send_anywhere(message.into(), "", "").await
    }

    /// Sends a message to one receiver alone.
    pub async fn send_to(&self, receiver: &str, message: impl Into<Message>) -> Result<()> {
        self.send_anywhere(message.into(), receiver, "").await
    }

    /// Sends a message to those who joined a channel. The sender need not be among them.
    pub async fn send_on(&self, channel: &str, message: impl Into<Message>) -> Result<()> {
        self.check_channel(channel)?;
        self.send_anywhere(message.into(), "", channel).await
    }

    /// The size of the next message, or `None` if none comes in time. The next `recv` to start gets that message.
    pub async fn test(&self, timeout: impl Into<Timeout>) -> Result<Option<usize>> {
        self.test_matching(Select::ANY, timeout).await
    }

    /// As [`Endpoint::test`], for one sender or channel.
    pub async fn test_matching(
        &self,
        select: Select<'_>,
        timeout: impl Into<Timeout>,
    ) -> Result<Option<usize>> {
        let turn = self.core().node().begin_turn();
        timeout
            .into()
            .limit(self.core().wait(|node| node.test(select, turn)))
            .await
            .transpose()
    }

    /// The next message. It is safe to cancel. After a peer has closed the endpoint, what had arrived comes first.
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
        let mut turn = None;
        let next = self.core().wait(|node| {
            let turn = *turn.get_or_insert_with(|| node.begin_turn());
            node.recv(select, turn)
        });
        timeout
            .into()
            .limit(next)
            .await
            .unwrap_or_else(|| Err(Error::new(ErrorKind::Timeout, "no message came in time")))
    }

    /// Receives into `message`. If that has its own buffer, what does not fit is dropped: see [`Message::full_size`].
    pub async fn recv_into(
        &self,
        message: &mut Message,
        select: Select<'_>,
        timeout: impl Into<Timeout>,
    ) -> Result<()> {
        self.recv_matching(select, timeout)
            .await
            .map(|received| message.fill_from(received))
    }

    #[inline]
    async fn send_anywhere(
        &self,
        mut message: Message,
        receiver: &str,
        channel: &str,
    ) -> Result<()> {
        let (core, name) = (self.core(), |name: &str| {
            (!name.is_empty()).then(|| Arc::<str>::from(name))
        });
        let attributes = std::mem::take(&mut message.attributes);
        let mut outgoing = Outgoing {
            receiver: name(receiver),
            channel: name(channel),
            attributes,
            payload: message.into_data(),
            ..Outgoing::default()
        };
        // A loop of sends must leave the links' tasks a turn to write them.
        tokio::task::consume_budget().await;

        let properties = self.properties();
        if properties.is_lossy()
            && outgoing.payload.len() > transport::MOST_UDP_MESSAGE_BYTES
            && self.is_on_udp()
        {
            return Err(Error::bad_parameter(
                "a message on udp:// may have 8 MiB; use tcp:// or sss://",
            ));
        }
        if properties.is_relayed() && properties.correctness.needs_certificates() {
            outgoing.signer = Some(Box::new((
                core.settings.session.credentials()?.clone(),
                signature::digest_of(&outgoing.payload),
            )));
        }
        let bus = (properties.topology == Topology::PublishSubscriber).then(|| core.bus());
        let sent = match bus.as_ref().and_then(|bus| bus.get()) {
            Some(bus) => Box::pin(bus.send(outgoing)).await,
            None => core.send_on_links(outgoing).await.map(drop),
        };
        core.node().take_failures().and(sent)
    }

    fn is_on_udp(&self) -> bool {
        self.core()
            .attachments
            .lock()
            .url
            .as_ref()
            .is_some_and(|url| url.scheme() == Scheme::Udp)
    }
}
