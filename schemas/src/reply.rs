//! Reading what the daemons send: replies, and deliveries to named streams.
//!
//! `sss-wire` calls these. Unknown attributes and elements are ignored, since the daemon may be of
//! a newer release.

use std::borrow::Cow;

use crate::message::{Message, UnknownNames, parse_flag, parse_number};
use crate::xml::{self, Node, Reader};
use crate::{
    Cursor, Epoch, Event, Info, Location, Maintenance, Quoted, Refusal, RefusalKind,
    SubscriptionStatus,
};

/// What a subscriber answers to acknowledge a delivery.
pub const ACKNOWLEDGEMENT: &str = "<event-ok/>";

/// Returns the refusal in `text`, if its root is `<error>`.
pub fn refusal(text: &str) -> Option<Refusal> {
    let (mut reader, root) = Reader::open(text).ok()?;
    if root.name != "error" {
        return None;
    }
    let attribute = |name| {
        let mut attributes = root.attributes.clone().flatten();
        attributes
            .find(|(given, _)| *given == name)
            .map(|(_, value)| value)
    };
    let kind = RefusalKind::from_name(&attribute("type").unwrap_or("error".into()));
    let message = attribute("msg")
        .or_else(|| leading_text(&mut reader))
        .unwrap_or("no reason was given".into());
    Some(Refusal::new(kind, message))
}

/// Reads the text up to the next tag. Entities and CDATA sections split it into several nodes.
fn leading_text<'a>(reader: &mut Reader<'a>) -> Option<Cow<'a, str>> {
    let mut text: Option<Cow<'a, str>> = None;
    while let Ok(Node::Text(piece)) = reader.node() {
        *text.get_or_insert_default() += piece;
    }
    text
}

/// Reads `<locations>`.
pub fn locations(text: &str) -> Result<Vec<Location>, Refusal> {
    open(text, "locations")?.collect_rows(|row| Location::from_row(row, None))
}

/// What the reply to an `add-location` with `count_new` says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Registered {
    /// How many of the locations were not registered before.
    pub new: u64,
    /// For an owner, why its location is in maintenance.
    pub maintenance: Option<String>,
}

/// Reads the reply to an `add-location` with `count_new`.
pub fn registered(text: &str) -> Result<Registered, Refusal> {
    let [new, maintenance] = open(text, "locations")?.options(["new", "maintenance"])?;
    Ok(Registered {
        new: new.map_or(Ok(0), |new| parse_number("new", &new, "a number"))?,
        maintenance: maintenance.map(Into::into),
    })
}

/// Reads `<maintenances>`.
pub fn maintenance(text: &str) -> Result<Vec<Maintenance>, Refusal> {
    open(text, "maintenances")?.collect_rows(Maintenance::from_row)
}

/// Reads how many locations the marks of an `add-maintenance` cover.
pub fn covered_locations(text: &str) -> Result<u64, Refusal> {
    let [count] = open(text, "maintenances")?.options(["locations"])?;
    parse_number("locations", &count.unwrap_or_default(), "a number")
}

/// Reads `<subscriptions>`.
pub fn subscriptions(text: &str) -> Result<Vec<SubscriptionStatus>, Refusal> {
    open(text, "subscriptions")?.collect_rows(SubscriptionStatus::from_row)
}

/// Reads `<events>`.
pub fn listed_events(text: &str) -> Result<Vec<Event>, Refusal> {
    events(open(text, "events")?)
}

/// Reads `<info>`.
pub fn info(text: &str) -> Result<Info, Refusal> {
    let mut message = open(text, "info")?;
    let [component, version, extensions, role, leader] =
        message.options(["component", "version", "extensions", "role", "leader"])?;
    message.finish()?;
    let extensions = extensions.unwrap_or_default();
    Ok(Info {
        component: component.unwrap_or_default().into(),
        version: version.unwrap_or_default().into(),
        extensions: extensions
            .split_ascii_whitespace()
            .map(Into::into)
            .collect(),
        role: role.map(Into::into),
        leader: leader.map(Into::into),
    })
}

/// Checks that `text` is a well-formed reply with this root.
pub fn expect(text: &str, root: &str) -> Result<(), Refusal> {
    check_root(xml::root_name(text)?, root)
}

/// One page of the events that a `get-event` asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// The matching events, oldest first.
    pub events: Vec<Event>,
    /// Where the next page starts. Pass it as [`Since::Cursor`](crate::Since::Cursor).
    pub cursor: Cursor,
    /// Whether there is more to read. This can be true for an empty page, since a long search of
    /// the history may end a page before it has found a match.
    pub more: bool,
    /// An upper bound on how many events are missing from the page because they are no longer kept.
    pub lost: u64,
}

impl Page {
    /// Reads the reply to a `get-event` that had `since`, `limit` or `wait`.
    #[doc(hidden)]
    pub fn decode(text: &str) -> Result<Self, Refusal> {
        let message = open(text, "events")?;
        let [cursor, more, lost] = message.options(["cursor", "more", "lost"])?;
        Ok(Self {
            cursor: cursor.unwrap_or_default().parse()?,
            more: parse_flag("more", more.as_deref(), false)?,
            lost: lost.map_or(Ok(0), |lost| parse_number("lost", &lost, "a number"))?,
            events: events(message)?,
        })
    }
}

/// What the event manager sends to a named stream.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Delivery {
    /// The component that the delivery is for. An event manager of the first release does not say.
    pub notify: Option<String>,
    /// The stream's name.
    pub stream: String,
    /// The stream's position once the delivery is acknowledged.
    pub cursor: Cursor,
    /// Tells a deliberate move of the stream from a repeated delivery.
    pub epoch: Epoch,
    /// The events, in `seq` order.
    pub events: Vec<Event>,
}

impl Delivery {
    /// Reads a delivery to a named stream. Any other message, XML or not, gives `None`.
    pub fn decode(bytes: &[u8]) -> Option<Result<Self, Refusal>> {
        if !bytes.starts_with(b"<events ") {
            return None;
        }
        let text = str::from_utf8(bytes).ok()?;
        let message = open(text, "events").ok()?;
        let [Some(stream), Some(cursor), Some(epoch), notify] = message
            .options(["stream", "cursor", "epoch", "notify"])
            .ok()?
        else {
            return None;
        };
        let read = || {
            let epoch = Epoch(parse_number("epoch", &epoch, "a number")?);
            Ok(Self {
                notify: notify.map(Into::into),
                stream: stream.into_owned(),
                cursor: cursor.parse()?,
                epoch,
                events: events(message)?,
            })
        };
        Some(read())
    }
}

fn events(mut message: Message<'_>) -> Result<Vec<Event>, Refusal> {
    message.collect_rows(Event::from_row)
}

fn open<'a>(text: &'a str, root: &str) -> Result<Message<'a>, Refusal> {
    let message = Message::open(text, UnknownNames::Ignore)?;
    check_root(message.root.name, root)?;
    Ok(message)
}

fn check_root(found: &str, expected: &str) -> Result<(), Refusal> {
    if found == expected {
        return Ok(());
    }
    Err(Refusal::invalid(format!(
        "expected the element {expected}, but got {}",
        Quoted(found)
    )))
}
