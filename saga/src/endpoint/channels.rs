//! Joining and leaving channels.

use std::sync::Arc;

use crate::protocol::{MAX_NAME_BYTES, Request};
use crate::{Endpoint, Error, ErrorKind, Result, Topology};

/// The channels of PublishSubscriber. Everyone is in the default one, whose name is empty.
impl Endpoint {
    /// Joins a channel. Messages that are sent on it after this returns arrive here.
    pub async fn join(&self, channel: &str) -> Result<()> {
        self.check_channel(channel)?;
        if channel.is_empty() {
            return Ok(());
        }
        let shared = self.shared();
        let channel = Arc::<str>::from(channel);
        let bus = self.core().bus();
        if !bus.initialized() {
            shared.node().group.joined.insert(channel.clone());
        }
        // Subscribe before the server sends any parcels, so that no announcement is missed.
        let join = async {
            if let Some(bus) = bus.get() {
                bus.join_channel(channel.clone()).await?;
            }
            shared.request(Request::Join(channel.clone())).await
        };
        if let Err(error) = join.await {
            shared.node().group.joined.remove(&channel);
            return Err(error);
        }
        Ok(())
    }

    /// Leaves a channel.
    pub async fn leave(&self, channel: &str) -> Result<()> {
        self.check_channel(channel)?;
        if channel.is_empty() {
            return Err(Error::bad_parameter(
                "everyone stays in the default channel",
            ));
        }
        let shared = self.shared();
        let channel = Arc::<str>::from(channel);
        let bus = self.core().bus();
        let was_joined = shared.update(|node| node.leave_channel(&channel));
        if !was_joined {
            return Err(Error::new(
                ErrorKind::DoesNotExist,
                format!("this endpoint is not in the channel {channel:?}"),
            ));
        }
        // Unsubscribe only once the server sends no more parcels, so that no announcement is
        // missed.
        shared.request(Request::Leave(channel.clone())).await?;
        match bus.get() {
            Some(bus) => bus.leave_channel(channel).await,
            None => Ok(()),
        }
    }

    /// The named channels that have a member, sorted.
    pub async fn list_channels(&self) -> Result<Vec<String>> {
        self.check_channel("")?;
        self.shared().request(Request::Channels).await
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
        if channel.len() > MAX_NAME_BYTES
            || channel.contains(|c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}'))
        {
            return Err(Error::bad_parameter(
                "the name of a channel has at most 512 bytes, and no control character",
            ));
        }
        Ok(())
    }
}
