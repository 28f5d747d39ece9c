//! Joining and leaving channels.

use std::sync::Arc;

use crate::protocol::{NAME_BYTES, Question};
use crate::{Endpoint, Error, ErrorKind, Result, Topology};

/// The channels of PublishSubscriber. Everyone is in the default one, whose name is empty.
impl Endpoint {
    /// Joins a channel. Messages that are sent on it after this returns arrive here.
    pub async fn join(&self, channel: &str) -> Result<()> {
        self.set_joined(channel, true).await
    }

    /// Leaves a channel.
    pub async fn leave(&self, channel: &str) -> Result<()> {
        self.set_joined(channel, false).await
    }

    /// The named channels that have a member, sorted.
    pub async fn list_channels(&self) -> Result<Vec<String>> {
        self.check_channel("")?;
        self.shared().ask(Question::Channels).await
    }

    /// A member is subscribed for all the time that it gets parcels, so that it misses none of their announcements.
    async fn set_joined(&self, channel: &str, is_joined: bool) -> Result<()> {
        self.check_channel(channel)?;
        let shared = self.shared();
        let channel = Arc::<str>::from(channel);
        let bus = self.core().bus();
        match (channel.is_empty(), is_joined) {
            (true, true) => Ok(()),
            (true, false) => Err(Error::bad_parameter(
                "everyone stays in the default channel",
            )),
            (false, true) => {
                if !bus.initialized() {
                    shared.node().group.joined.insert(channel.clone());
                }
                let joined = async {
                    if let Some(bus) = bus.get() {
                        bus.set_joined(channel.clone(), true).await?;
                    }
                    self.shared().ask(Question::Join(channel.clone())).await
                };
                joined
                    .await
                    .map(drop)
                    .inspect_err(|_| _ = shared.node().group.joined.remove(&channel))
            }
            (false, false) => {
                if !shared.update(|node| node.leave_channel(&channel)) {
                    return Err(Error::new(
                        ErrorKind::DoesNotExist,
                        format!("this endpoint is not in the channel {channel:?}"),
                    ));
                }
                self.shared().ask(Question::Leave(channel.clone())).await?;
                match bus.get() {
                    Some(bus) => bus.set_joined(channel, false).await,
                    None => Ok(()),
                }
            }
        }
    }

    pub(super) fn check_channel(&self, channel: &str) -> Result<()> {
        let node = self.shared().node();
        node.check_open()?;
        if node.properties.topology != Topology::PublishSubscriber {
            return Err(Error::incorrect_state(format!(
                "channels take PublishSubscriber, and this is {}",
                node.properties.topology
            )));
        }
        if channel.len() > NAME_BYTES
            || channel.contains(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'))
        {
            return Err(Error::bad_parameter(
                "the name of a channel has at most 512 bytes, and no control character",
            ));
        }
        Ok(())
    }
}
