//! Bytes with attributes.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::{Error, ErrorKind, Result};

const ID: &str = "ID";
const SENDER: &str = "Sender";

/// Opaque bytes and their attributes. The bytes arrive in the order in which they are given.
///
/// Its data is either managed by the library, and then shared and never copied, or in a buffer of
/// the application's.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    data: Data,
    pub(crate) sender: Option<Arc<str>>,
    /// `None` is the default channel.
    pub(crate) channel: Option<Arc<str>>,
    /// The attributes that travel with the message, including `ID` if that is set.
    pub(crate) attributes: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Data {
    Library(Bytes),
    Application(Box<Buffer>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Buffer {
    bytes: Vec<u8>,
    /// How many bytes may be sent, or received into.
    size: usize,
    /// How many bytes hold the message.
    filled: usize,
    /// The size of the message as it was sent, which may be more than fitted.
    full_size: usize,
}

impl Buffer {
    fn new(bytes: Vec<u8>) -> Self {
        let size = bytes.len();
        Self {
            bytes,
            size,
            filled: size,
            full_size: size,
        }
    }
}

impl Default for Data {
    fn default() -> Self {
        Self::Library(Bytes::new())
    }
}

impl Message {
    /// A message whose data the library manages.
    pub fn new(data: impl Into<Bytes>) -> Self {
        Self {
            data: Data::Library(data.into()),
            ..Self::default()
        }
    }

    /// A message in the application's own buffer, for
    /// [`Endpoint::recv_into`](crate::Endpoint::recv_into) or to send.
    pub fn with_buffer(bytes: Vec<u8>) -> Self {
        Self {
            data: Data::Application(Box::new(Buffer::new(bytes))),
            ..Self::default()
        }
    }

    /// Sets the `ID` attribute, which is any text that the application likes.
    pub fn with_id(mut self, id: impl Into<String>) -> Self {
        self.attributes.insert(ID.into(), id.into());
        self
    }

    /// The message's data.
    pub fn data(&self) -> &[u8] {
        match &self.data {
            Data::Library(bytes) => bytes,
            Data::Application(buffer) => &buffer.bytes[..buffer.filled],
        }
    }

    /// Returns the data without copying it.
    pub fn into_data(self) -> Bytes {
        match self.data {
            Data::Library(bytes) => bytes,
            Data::Application(buffer) => Bytes::from(buffer.bytes).slice(..buffer.filled),
        }
    }

    /// The length of the data.
    pub fn size(&self) -> usize {
        self.data().len()
    }

    /// The length of the data as it was sent. That is more than [`Message::size`] if the
    /// application's buffer cut it short.
    pub fn full_size(&self) -> usize {
        match &self.data {
            Data::Library(bytes) => bytes.len(),
            Data::Application(buffer) => buffer.full_size,
        }
    }

    /// Whether the data is in a buffer of the application's.
    pub fn has_own_buffer(&self) -> bool {
        matches!(self.data, Data::Application(_))
    }

    /// Sets how much of the application's buffer is sent, or may be received into.
    pub fn set_size(&mut self, size: usize) -> Result<()> {
        let buffer = self.own_buffer("size")?;
        if size > buffer.bytes.len() {
            return Err(Error::bad_parameter(format!(
                "the size {size} is past the buffer's {} bytes",
                buffer.bytes.len()
            )));
        }
        buffer.size = size;
        buffer.filled = size;
        buffer.full_size = size;
        Ok(())
    }

    /// Replaces the application's buffer, and returns the old one.
    pub fn set_data(&mut self, bytes: Vec<u8>) -> Result<Vec<u8>> {
        let old = std::mem::replace(self.own_buffer("data")?, Buffer::new(bytes));
        Ok(old.bytes)
    }

    /// The `ID` attribute, which is empty unless it was set.
    pub fn id(&self) -> &str {
        self.attributes.get(ID).map_or("", String::as_str)
    }

    /// The URL of the endpoint that the message came from, for answering. A message that was not
    /// received has none.
    pub fn sender(&self) -> Result<&str> {
        self.sender.as_deref().ok_or_else(|| {
            Error::new(
                ErrorKind::DoesNotExist,
                "this message was not received, so it has no sender",
            )
        })
    }

    /// The channel that the message came on. The name of the default channel is empty.
    pub fn channel(&self) -> &str {
        self.channel.as_deref().unwrap_or_default()
    }

    /// An attribute. `ID` and `Sender` always exist, and may be empty.
    pub fn attribute(&self, name: &str) -> Result<&str> {
        match name {
            ID => Ok(self.id()),
            SENDER => Ok(self.sender.as_deref().unwrap_or_default()),
            _ => self
                .attributes
                .get(name)
                .map(String::as_str)
                .ok_or_else(|| no_attribute(name)),
        }
    }

    /// Sets an attribute, which travels with the message. `Sender` is read-only.
    pub fn set_attribute(
        &mut self,
        name: impl Into<String>,
        value: impl Into<String>,
    ) -> Result<()> {
        let name = name.into();
        if name == SENDER {
            return Err(read_only(&name));
        }
        self.attributes.insert(name, value.into());
        Ok(())
    }

    /// Removes one of the application's own attributes.
    pub fn remove_attribute(&mut self, name: &str) -> Result<String> {
        match name {
            ID | SENDER => Err(Error::new(
                ErrorKind::PermissionDenied,
                format!("every message has the attribute {name}"),
            )),
            _ => self
                .attributes
                .remove(name)
                .ok_or_else(|| no_attribute(name)),
        }
    }

    /// The names of all the message's attributes.
    pub fn attribute_names(&self) -> impl Iterator<Item = &str> {
        [ID, SENDER].into_iter().chain(
            self.attributes
                .keys()
                .map(String::as_str)
                .filter(|name| ![ID, SENDER].contains(name)),
        )
    }

    /// Replaces this message with `received`. An application's buffer is kept, and gets as much of
    /// the data as fits.
    pub(crate) fn fill_from(&mut self, mut received: Self) {
        if let Data::Application(mut buffer) = std::mem::take(&mut self.data) {
            buffer.full_size = received.size();
            buffer.filled = buffer.size.min(received.size());
            buffer.bytes[..buffer.filled].copy_from_slice(&received.data()[..buffer.filled]);
            received.data = Data::Application(buffer);
        }
        *self = received;
    }

    fn own_buffer(&mut self, what: &str) -> Result<&mut Buffer> {
        match &mut self.data {
            Data::Application(buffer) => Ok(buffer),
            Data::Library(_) => Err(Error::incorrect_state(format!(
                "the library manages this message's {what}; use Message::with_buffer"
            ))),
        }
    }
}

macro_rules! message_from {
    ($($data:ty),+) => {$(
        impl From<$data> for Message {
            fn from(data: $data) -> Self {
                Self::new(data)
            }
        }
    )+};
}
message_from!(Bytes, Vec<u8>, String);

/// Copies the bytes.
impl From<&[u8]> for Message {
    fn from(data: &[u8]) -> Self {
        Self::new(data.to_vec())
    }
}

/// Copies the text.
impl From<&str> for Message {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl From<&Message> for Message {
    fn from(message: &Message) -> Self {
        message.clone()
    }
}

pub(crate) fn no_attribute(name: &str) -> Error {
    Error::new(
        ErrorKind::DoesNotExist,
        format!("there is no attribute {name:?}"),
    )
}

pub(crate) fn read_only(name: &str) -> Error {
    Error::new(
        ErrorKind::PermissionDenied,
        format!("the attribute {name} is read-only"),
    )
}
