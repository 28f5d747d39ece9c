//! Reading the event manager's requests.

use std::num::NonZeroU64;
use std::time::Duration;

use super::read::{ITEM_OVERHEAD_BYTES, read_get_info, read_request, unknown_command};
use super::{BatchedEvent, EventBatch};
use crate::message::{Message, Row, Shape, parse_flag, parse_number};
use crate::pattern::{PatternSet, Purpose};
use crate::{EventField, Quoted, Refusal, Since, Subscription, SubscriptionField, limits};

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
    /// The producer's id and the number of this batch, by which the event manager recognizes a
    /// batch that is sent again.
    pub producer: Option<(String, u64)>,
    /// The reply to send once the events are stored.
    pub reply: String,
}

/// A `get-event`.
#[derive(Debug)]
pub struct GetEvents {
    /// Which events to return.
    pub patterns: PatternSet<EventField>,
    /// Which part of the log to read.
    pub paging: Paging,
}

/// Which part of the log a `get-event` reads, and how much of it comes back at once.
///
/// ```
/// # use sss_schemas::{Since, request::Paging};
/// # use std::time::Duration;
/// let next_hundred = Paging::since(Since::Now).with_limit(100).with_wait(Duration::from_secs(30));
/// ```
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

    /// Waits up to `wait` if no event matches yet. A longer wait than five minutes is cut to that.
    pub fn with_wait(self, wait: Duration) -> Self {
        Self {
            wait: Some(wait.min(limits::WAIT_TIME)),
            ..self
        }
    }
}

impl EventRequest {
    /// About how many bytes the request holds until it is answered, not counting the message text.
    pub fn weight(&self) -> usize {
        match self {
            Self::AddEvents(add) => add.events.text().len() + add.reply.len(),
            Self::GetEvents(get) => get.patterns.weight(),
            Self::AddSubscriptions(subscriptions) => subscriptions
                .iter()
                .map(|(subscription, _)| {
                    let text_bytes: usize = subscription.values().map(str::len).iter().sum();
                    ITEM_OVERHEAD_BYTES + 2 * text_bytes
                })
                .sum(),
            Self::GetSubscriptions(patterns) | Self::DeleteSubscriptions(patterns) => {
                patterns.weight()
            }
            Self::Info => 0,
        }
    }

    /// Reads a request. Events that have no time get `now`, the time of arrival.
    pub fn decode(text: &str, now: jiff::Timestamp) -> Result<Self, Refusal> {
        read_request(text, |command, message| match command {
            "add-event" => AddEvents::read(message, text.len(), now).map(Self::AddEvents),
            "event-manager-request" => {
                AddEvents::read_legacy(message, text.len(), now).map(Self::AddEvents)
            }
            "get-event" => GetEvents::read(message).map(Self::GetEvents),
            "add-subscription" => {
                message.options([])?;
                let subscriptions = message.collect_rows(Subscription::from_request)?;
                Ok(Self::AddSubscriptions(subscriptions))
            }
            "get-subscription" => {
                PatternSet::read_command(message, Purpose::Get).map(Self::GetSubscriptions)
            }
            "del-subscription" => {
                PatternSet::read_command(message, Purpose::Delete).map(Self::DeleteSubscriptions)
            }
            "get-info" => {
                read_get_info(message)?;
                Ok(Self::Info)
            }
            _ => {
                let commands = "add-event, get-event, add-subscription, get-subscription, del-subscription and get-info";
                Err(unknown_command(message, "event manager", commands))
            }
        })
    }
}

impl AddEvents {
    fn read(
        message: &mut Message<'_>,
        request_bytes: usize,
        now: jiff::Timestamp,
    ) -> Result<Self, Refusal> {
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
                events: read_events(message, request_bytes, now, |_, _| {})?,
                producer,
                reply: "<events/>".into(),
            });
        }
        let mut reply = String::with_capacity(request_bytes + 64) + "<events>";
        let events = read_events(message, request_bytes, now, |event, shape| {
            shape.write(&mut reply, event)
        })?;
        Ok(Self {
            events,
            producer,
            reply: reply + "</events>",
        })
    }

    /// Reads an `event-manager-requests`, which is answered with an acknowledgement for each event.
    fn read_legacy(
        message: &mut Message<'_>,
        request_bytes: usize,
        now: jiff::Timestamp,
    ) -> Result<Self, Refusal> {
        message.options([])?;
        let events = read_events(message, request_bytes, now, |_, _| {})?;
        let acknowledgements = crate::reply::ACKNOWLEDGEMENT.repeat(events.len());
        Ok(Self {
            events,
            producer: None,
            reply: format!("<event-manager-responses>{acknowledgements}</event-manager-responses>"),
        })
    }
}

/// Reads and checks the events of a request. `echo` is called with each event and the shape in
/// which the reply would repeat it.
fn read_events(
    message: &mut Message<'_>,
    request_bytes: usize,
    now: jiff::Timestamp,
    mut echo: impl FnMut(&BatchedEvent<'_>, Shape<EventField>),
) -> Result<EventBatch, Refusal> {
    use EventField::*;
    let mut events = EventBatch::with_capacity_for_request(request_bytes);
    let mut now_text = None;
    message.rows(|row: &Row<'_, EventField>| {
        row.refuse_pattern_syntax()?;
        row.check_absent([Seq, Received])
            .map_err(Refusal::invalid)?;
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
        Ok(seconds) if seconds.is_finite() && seconds >= 0.0 => {
            // `abs` turns -0 into 0.
            let seconds = seconds.abs().min(limits::WAIT_TIME.as_secs_f64());
            Ok(Duration::from_secs_f64(seconds))
        }
        _ => Err(Refusal::invalid(format!(
            "wait must be a number of seconds, not {}",
            Quoted(text)
        ))),
    }
}
