//! Reading what the daemons send. Unknown attributes and elements are ignored, since the peer may be newer.

use crate::message::{Message, Unknown, parse_flag, parse_number};
use crate::xml::{self, Node, Reader};
use crate::{
    Cursor, Epoch, Event, Info, Location, Maintenance, Quoted, Refusal, RefusalKind,
    SubscriptionStatus,
};

/// What a subscriber answers to acknowledge a delivery.
pub const ACKNOWLEDGEMENT: &str = "<event-ok/>";

/// The refusal in `text`, if its root is `<error>`.
pub fn refusal(text: &str) -> Option<Refusal> {
    let (mut reader, root) = Reader::open(text)
        .ok()
        .filter(|(_, root)| root.name == "error")?;
    let option = |name| {
        root.attributes
            .clone()
            .flatten()
            .find(|(given, _)| *given == name)
            .map(|(_, value)| value)
    };
    let kind = RefusalKind::from_name(&option("type").unwrap_or("error".into()));
    let message = option("msg").or_else(|| {
        // Entities and CDATA sections cut the text into pieces.
        let pieces = std::iter::from_fn(|| {
            if let Ok(Node::Text(text)) = reader.node() {
                Some(text)
            } else {
                None
            }
        });
        pieces.reduce(|text, piece| text + piece)
    });
    Some(Refusal::new(
        kind,
        message.unwrap_or("no reason was given".into()),
    ))
}

/// Reads `<locations>`.
pub fn locations(text: &str) -> Result<Vec<Location>, Refusal> {
    let mut locations = Vec::new();
    open(text, "locations")?
        .rows(|row| Location::from_row(row, None).map(|location| locations.push(location)))?;
    Ok(locations)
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
    let mut marks = Vec::new();
    open(text, "maintenances")?
        .rows(|row| Maintenance::from_row(row).map(|mark| marks.push(mark)))?;
    Ok(marks)
}

/// Reads how many locations the marks of an `add-maintenance` cover.
pub fn covered_locations(text: &str) -> Result<u64, Refusal> {
    let [count] = open(text, "maintenances")?.options(["locations"])?;
    parse_number("locations", &count.unwrap_or_default(), "a number")
}

/// Reads `<subscriptions>`.
pub fn subscriptions(text: &str) -> Result<Vec<SubscriptionStatus>, Refusal> {
    let mut all = Vec::new();
    open(text, "subscriptions")?
        .rows(|row| SubscriptionStatus::from_row(row).map(|status| all.push(status)))?;
    Ok(all)
}

/// Reads `<events>`.
pub fn listed_events(text: &str) -> Result<Vec<Event>, Refusal> {
    events(open(text, "events")?)
}

/// Reads `<info>`.
pub fn info(text: &str) -> Result<Info, Refusal> {
    let mut message = open(text, "info")?;
    let [values @ .., role, leader] =
        message.options(["component", "version", "extensions", "role", "leader"])?;
    message.finish()?;
    let [component, version, extensions] = values.map(Option::unwrap_or_default);
    let (role, leader) = (role.map(Into::into), leader.map(Into::into));
    Ok(Info {
        role,
        leader,
        ..Info::new(&component, &version, extensions.split_ascii_whitespace())
    })
}

/// Checks that `text` is a well-formed reply with this root.
pub fn expect(text: &str, root: &str) -> Result<(), Refusal> {
    check_root(xml::root_name(text)?, root)
}

/// One page of events.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// The matching events, oldest first.
    pub events: Vec<Event>,
    /// Where the next page starts.
    pub cursor: Cursor,
    /// Whether there is more to read. A long search of the history may end a page before it has found any.
    pub more: bool,
    /// The most events that may be missing from it, since they are no longer kept.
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
    /// The component that it is for. An event manager of the first release does not say.
    pub notify: Option<String>,
    /// The stream's name.
    pub stream: String,
    /// The stream's position once this is acknowledged.
    pub cursor: Cursor,
    /// Tells a rewind from a repeat.
    pub epoch: Epoch,
    /// The events, in `seq` order.
    pub events: Vec<Event>,
}

impl Delivery {
    /// Reads a delivery to a named stream. Any other message, XML or not, gives `None`.
    pub fn decode(bytes: &[u8]) -> Option<Result<Self, Refusal>> {
        let text = str::from_utf8(bytes.starts_with(b"<events ").then_some(bytes)?).ok()?;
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
    let mut events = Vec::new();
    message.rows(|row| Event::from_row(row).map(|event| events.push(event)))?;
    Ok(events)
}

fn open<'a>(text: &'a str, root: &str) -> Result<Message<'a>, Refusal> {
    let message = Message::open(text, Unknown::Ignore)?;
    check_root(message.root.name, root).map(|()| message)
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
