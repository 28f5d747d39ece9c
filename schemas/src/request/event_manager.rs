//! The event manager's commands.

use std::num::NonZeroU64;
use std::time::Duration;

use super::{BatchedEvent, EventBatch};
use crate::message::{Message, Row, Shape, parse_flag, parse_number};
use crate::pattern::{PatternSet, Purpose};
use crate::{EventField, Field, Quoted, Refusal, Since, Subscription, SubscriptionField, limits};

/// A request to the event manager.
#[derive(Debug)]
pub enum EventRequest {
    /// `add-event`, or the older `event-manager-requests`
    AddEvents(AddEvents),
    /// `get-event`
    GetEvents(GetEvents),
    /// `add-subscription`, with the shape in which each was given
    AddSubscriptions(Vec<(Subscription, Shape<SubscriptionField>)>),
    /// `get-subscription`
    GetSubscriptions(PatternSet<SubscriptionField>),
    /// `del-subscription`
    DeleteSubscriptions(PatternSet<SubscriptionField>),
    /// `get-info`
    Info,
}

/// An `add-event`.
#[derive(Debug)]
pub struct AddEvents {
    /// The events, each with a time.
    pub events: EventBatch,
    /// The sender's id and this batch's number.
    pub producer: Option<(String, u64)>,
    /// What to answer once they are stored.
    pub reply: String,
}

/// A `get-event`.
#[derive(Debug)]
pub struct GetEvents {
    /// Which events.
    pub patterns: PatternSet<EventField>,
    /// Which part of the log.
    pub paging: Paging,
}

/// The options of a `get-event`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Paging {
    /// Where to start. The default is the oldest cached event.
    pub since: Option<Since>,
    /// The most events to return.
    pub limit: Option<NonZeroU64>,
    /// How long to wait if nothing matches yet.
    pub wait: Option<Duration>,
    /// Where to stop. The default is the end of the log.
    pub until: Option<Since>,
    /// Whether to take only the newest event of each pair of `component` and `data`.
    pub latest: bool,
}

impl Paging {
    /// Starts at `since`.
    pub fn since(since: Since) -> Self {
        Self {
            since: Some(since),
            ..Self::default()
        }
    }

    /// Stops at `until`. Events that were received at that very time are included.
    pub fn with_until(self, until: Since) -> Self {
        Self {
            until: Some(until),
            ..self
        }
    }

    /// Takes the newest event of each pair of `component` and `data`, and then applies the filters.
    pub fn only_latest(self) -> Self {
        Self {
            latest: true,
            ..self
        }
    }

    /// Returns at most `limit` events, and at least one if any matches.
    pub fn with_limit(self, limit: u64) -> Self {
        Self {
            limit: NonZeroU64::new(limit.max(1)),
            ..self
        }
    }

    /// Waits up to `wait`, or five minutes, for an event to match.
    pub fn with_wait(self, wait: Duration) -> Self {
        Self {
            wait: Some(wait.min(limits::WAIT_TIME)),
            ..self
        }
    }
}

impl EventRequest {
    /// About how much memory it holds until it is answered, beside the message itself.
    pub fn weight(&self) -> usize {
        match self {
            Self::AddEvents(add) => add.events.text().len() + add.reply.len(),
            Self::GetEvents(get) => get.patterns.weight(),
            Self::AddSubscriptions(all) => all
                .iter()
                .map(|(one, _)| {
                    super::ITEM_WEIGHT + 2 * one.values().map(str::len).iter().sum::<usize>()
                })
                .sum(),
            Self::GetSubscriptions(patterns) | Self::DeleteSubscriptions(patterns) => {
                patterns.weight()
            }
            Self::Info => 0,
        }
    }

    /// Reads a request that arrived at `now`, which fills in the time of events that have none.
    pub fn decode(text: &str, now: jiff::Timestamp) -> Result<Self, Refusal> {
        super::decode(text, |command, message| match command {
            "add-event" => AddEvents::read(message, text.len(), now).map(Self::AddEvents),
            "event-manager-request" => {
                AddEvents::read_older(message, text.len(), now).map(Self::AddEvents)
            }
            "get-event" => GetEvents::read(message).map(Self::GetEvents),
            "add-subscription" => {
                message.options([])?;
                let mut all = Vec::new();
                message.rows(|row| {
                    Subscription::from_request(row).map(|subscription| all.push(subscription))
                })?;
                Ok(Self::AddSubscriptions(all))
            }
            "get-subscription" => {
                PatternSet::read_command(message, Purpose::Get).map(Self::GetSubscriptions)
            }
            "del-subscription" => {
                PatternSet::read_command(message, Purpose::Delete).map(Self::DeleteSubscriptions)
            }
            "get-info" => super::read_get_info(message).map(|()| Self::Info),
            _ => {
                let commands = "add-event, get-event, add-subscription, get-subscription, del-subscription and get-info";
                Err(super::unknown_command(message, "event manager", commands))
            }
        })
    }
}

impl AddEvents {
    fn read(message: &mut Message<'_>, size: usize, now: jiff::Timestamp) -> Result<Self, Refusal> {
        let [echo, producer, batch] = message.options(["echo", "producer", "batch"])?;
        let producer = match (producer, batch) {
            (None, None) => None,
            (Some(id), Some(batch)) if !id.is_empty() => Some((
                id.into_owned(),
                parse_number("batch", &batch, "a whole number")?,
            )),
            _ => {
                return Err(Refusal::invalid(
                    "producer and batch go together, and producer may not be empty",
                ));
            }
        };
        if !parse_flag("echo", echo.as_deref(), true)? {
            return Ok(Self {
                events: read_events(message, size, now, |_, _| {})?,
                producer,
                reply: "<events/>".into(),
            });
        }
        let mut reply = String::with_capacity(size + 64) + "<events>";
        let events = read_events(message, size, now, |event, shape| {
            shape.write(&mut reply, event)
        })?;
        Ok(Self {
            events,
            producer,
            reply: reply + "</events>",
        })
    }

    fn read_older(
        message: &mut Message<'_>,
        size: usize,
        now: jiff::Timestamp,
    ) -> Result<Self, Refusal> {
        message.options([])?;
        let events = read_events(message, size, now, |_, _| {})?;
        let each = crate::reply::ACKNOWLEDGEMENT.repeat(events.len());
        Ok(Self {
            events,
            producer: None,
            reply: format!("<event-manager-responses>{each}</event-manager-responses>"),
        })
    }
}

fn read_events(
    message: &mut Message<'_>,
    size: usize,
    now: jiff::Timestamp,
    mut echo: impl FnMut(&BatchedEvent<'_>, Shape<EventField>),
) -> Result<EventBatch, Refusal> {
    use EventField::*;
    let mut events = EventBatch::for_request_of(size);
    let mut now_text = None;
    message.rows(|row: &Row<'_, EventField>| {
        row.refuse_pattern_marks()?;
        if let Some(field) = [Seq, Received]
            .into_iter()
            .find(|field| row.given.has(*field))
        {
            return Err(Refusal::invalid(format!(
                "{} is set by the event manager; leave it out",
                field.name()
            )));
        }
        let event = BatchedEvent {
            component: row.required(Component)?,
            msg: row.required(Msg)?,
            data: row.required(Data)?,
            time: row
                .value(Time)
                .unwrap_or_else(|| now_text.get_or_insert_with(|| crate::format_time(now))),
            body: row.value(Body),
        };
        crate::event::check_publisher(event.component)?;
        echo(&event, row.given.with(Time));
        events.push(&event);
        Ok(())
    })?;
    Ok(events)
}

impl GetEvents {
    fn read(message: &mut Message<'_>) -> Result<Self, Refusal> {
        let [since, limit, wait, until, latest] =
            message.options(["since", "limit", "wait", "until", "latest"])?;
        let paging = Paging {
            since: since.map(|since| since.parse()).transpose()?,
            limit: limit
                .map(|limit| parse_number("limit", &limit, "a whole number, at least 1"))
                .transpose()?,
            wait: wait.map(|wait| parse_wait(&wait)).transpose()?,
            until: until.map(|until| until.parse()).transpose()?,
            latest: parse_flag("latest", latest.as_deref(), false)?,
        };
        Ok(Self {
            patterns: PatternSet::read(message, Purpose::Get)?,
            paging,
        })
    }
}

fn parse_wait(text: &str) -> Result<Duration, Refusal> {
    match text.trim_ascii().parse::<f64>() {
        Ok(seconds) if seconds.is_finite() && seconds >= 0.0 => Ok(Duration::from_secs_f64(
            seconds.abs().min(limits::WAIT_TIME.as_secs_f64()),
        )),
        _ => Err(Refusal::invalid(format!(
            "wait must be a number of seconds, not {}",
            Quoted(text)
        ))),
    }
}
