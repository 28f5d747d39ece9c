//! Choosing among the messages that have arrived.

/// Which messages a `test` or a `recv` is about.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Select<'a> {
    pub(crate) sender: Option<&'a str>,
    pub(crate) channel: Option<&'a str>,
}

impl<'a> Select<'a> {
    /// Selects all messages.
    pub const ANY: Self = Self {
        sender: None,
        channel: None,
    };

    /// Selects the messages from one endpoint. The empty URL means any.
    pub fn sender(url: &'a str) -> Self {
        Self {
            sender: Some(url).filter(|url| !url.is_empty()),
            channel: None,
        }
    }

    /// Selects the messages on one channel. The name of the default channel is empty.
    pub fn channel(name: &'a str) -> Self {
        Self::ANY.on(name)
    }

    /// Narrows the selection to one channel.
    pub fn on(self, channel: &'a str) -> Self {
        Self {
            channel: Some(channel),
            ..self
        }
    }
}
