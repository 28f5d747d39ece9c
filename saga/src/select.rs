//! Choosing among the messages that have arrived.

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
