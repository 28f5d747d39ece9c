//! One request's way to a reply: look-up, failover and retry.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sss_schemas::{limits, reply, xml};
use tokio::time::{Instant, sleep, timeout_at};

use super::Client;
use super::routes::Place;
use crate::wire::Connection;
use crate::{Attempt, Error, Location, Refusal, RefusalKind};
use sss_net::Backoff;
use sss_net::is_refused_credential;
use sss_net::warn_throttled;

const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// How long a directory may take when its last answer is at hand.
const REFRESH_TIME: Duration = Duration::from_secs(1);
/// How long a daemon's replica has at first, before the next is tried. It doubles each time that all have had it.
const REPLICA_TIME: Duration = Duration::from_secs(4);

/// What a second copy of a request would do.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Repeat {
    /// Nothing, like the first.
    Read,
    /// Nothing that the first did not do.
    Safe,
    /// Something else, or it is not known.
    Never,
}

pub(super) struct Call<'a> {
    pub(super) component: &'a str,
    pub(super) message: &'a [u8],
    pub(super) repeat: Repeat,
    /// It goes to a daemon, which keeps connections open, and an `<error>` is a failure.
    pub(super) is_command: bool,
    /// How long the peer may hold the request on purpose.
    pub(super) wait: Duration,
}

impl<'a> Call<'a> {
    pub(super) fn raw(component: &'a str, message: &'a [u8]) -> Self {
        Self {
            component,
            message,
            repeat: Repeat::Never,
            is_command: false,
            wait: Duration::ZERO,
        }
    }

    pub(super) fn command(component: &'a str, message: &'a str, repeat: Repeat) -> Self {
        Self {
            repeat,
            is_command: true,
            ..Self::raw(component, message.as_bytes())
        }
    }
}

impl Client {
    pub(super) async fn exchange(&self, call: &Call<'_>) -> Result<Bytes, Error> {
        if call.message.len() > limits::MESSAGE_BYTES {
            let size = call.message.len();
            return Err(Refusal::too_large(format!(
                "the request has {size} bytes, and the limit is 16 MiB"
            ))
            .into());
        }
        let (started, mut backoff) = (Instant::now(), Backoff::up_to(LONGEST_PAUSE));
        let (mut unanswered, mut replica_time) = (None, REPLICA_TIME);
        loop {
            let (was_remembered, round) = (self.routes.is_trusted(call.component), Instant::now());
            let error = match self
                .try_each_location(call, replica_time, &mut unanswered)
                .await
            {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            // A failover, or a long listing, may need more time than the replicas were given.
            let may_repeat = unanswered.is_none() || call.repeat != Repeat::Never;
            if round.elapsed() >= replica_time / 2
                && error.is_transient()
                && may_repeat
                && self.is_replicated(call)
            {
                replica_time = self.timeout.min(2 * replica_time);
                if started.elapsed() + replica_time < self.timeout {
                    continue;
                }
            }
            // The component may have moved since it was looked up, and the next round asks again.
            if was_remembered
                && matches!(error, Error::Unreachable { .. })
                && started.elapsed() < self.timeout / 2
            {
                continue;
            }
            // Repeating a safe request is the way to learn its outcome, so it gets that chance even without patience.
            let patience = match (&unanswered, call.repeat) {
                (Some(_), Repeat::Never) => Duration::ZERO,
                (Some(_), _) => self.patience.max(self.timeout),
                (None, _) => self.patience,
            };
            let pause = backoff.pause();
            if !error.is_transient() || started.elapsed() + pause >= patience {
                return Err(unanswered.map_or(error, Error::OutcomeUnknown));
            }
            warn_throttled!("retrying: {error}");
            sleep(pause).await;
        }
    }

    /// One round. `unanswered` is set once a request that changes something may have arrived.
    async fn try_each_location(
        &self,
        call: &Call<'_>,
        replica_time: Duration,
        unanswered: &mut Option<Attempt>,
    ) -> Result<Bytes, Error> {
        let deadline = Instant::now() + self.timeout;
        self.refresh_places(call.component).await?;
        // With a daemon's replicas, staying needs one connection, and meets a silent one only once.
        let all_places = || self.routes.places(call.component, call.is_command);
        let sample = self
            .routes
            .sample(call.component)
            .filter(|_| !call.is_command);
        let mut is_sample = sample.is_some();
        let mut places = VecDeque::from(sample.unwrap_or_else(all_places));
        let most = if places.len() > 1 && self.is_replicated(call) {
            replica_time
        } else {
            Duration::MAX
        };
        let (mut attempts, mut objection, mut refusal) = (Vec::new(), None, None);
        while let Some(place) = &places.pop_front() {
            // A silent location must leave time for the next.
            let left = deadline.saturating_duration_since(Instant::now());
            let share = most.min(if places.is_empty() { left } else { left / 2 });
            // What cannot be repeated gets longer, and at a replica long enough for an election.
            let at_length = left.min(most.saturating_mul(2).max(self.timeout / 4));
            let reply_time = if call.repeat == Repeat::Never {
                at_length
            } else {
                share
            };
            let outcome = self.try_location(call, place, share, reply_time).await;
            place.set_failed(outcome.is_err());
            match outcome {
                Ok(reply) => match refusal_of(call, &reply) {
                    None => return Ok(reply),
                    // Another replica, or a wire that authenticates, may still do it.
                    Some(refused)
                        if matches!(
                            refused.kind(),
                            RefusalKind::Unavailable | RefusalKind::Forbidden
                        ) =>
                    {
                        place.set_failed(true);
                        if refusal.is_none() || *refused.kind() == RefusalKind::Unavailable {
                            refusal = Some(refused);
                        }
                    }
                    Some(refused) => return Err(refused.into()),
                },
                Err(Error::Unreachable {
                    attempts: failed, ..
                }) => attempts.extend(failed),
                Err(Error::OutcomeUnknown(attempt)) => {
                    attempts.push(attempt.clone());
                    if call.repeat != Repeat::Read {
                        *unanswered = Some(attempt);
                    }
                    if call.repeat == Repeat::Never {
                        break;
                    }
                }
                Err(error) => objection = objection.or(Some(error)),
            }
            if Instant::now() >= deadline {
                break;
            }
            if std::mem::take(&mut is_sample) {
                places = all_places().into();
                places.retain(|other| !Arc::ptr_eq(other, place));
            }
        }
        Err(refusal.map_or_else(
            || Error::gravest(call.component, attempts, objection),
            Error::Refused,
        ))
    }

    async fn try_location(
        &self,
        call: &Call<'_>,
        place: &Arc<Place>,
        connect_time: Duration,
        reply_time: Duration,
    ) -> Result<Bytes, Error> {
        let deadline = Instant::now() + reply_time + call.wait;
        // Lets the runtime notice a close that came while it was not running.
        if call.repeat == Repeat::Never {
            tokio::task::yield_now().await;
        }
        let mut idle = self.routes.take_idle(place, !call.is_command);
        let mut unanswered = None;
        loop {
            let reused = idle.is_some();
            let mut connection = match idle.take() {
                Some(connection) => connection,
                None => match Box::pin(self.open(call, &place.location, connect_time)).await {
                    Ok(connection) => connection,
                    Err(error) => return Err(unanswered.map_or(error, Error::OutcomeUnknown)),
                },
            };
            let silence = |_| Err(io::Error::new(io::ErrorKind::TimedOut, "no reply in time"));
            match timeout_at(deadline, connection.call(call.message))
                .await
                .unwrap_or_else(silence)
            {
                Ok(reply) => {
                    // A server that stops or needs room says `unavailable` and closes.
                    if !reply.starts_with(br#"<error type="unavailable""#) {
                        self.routes
                            .put_idle(place, connection, reused || call.is_command);
                    }
                    return Ok(reply);
                }
                Err(error) if is_refused_credential(&error) => {
                    return Err(Error::Authentication(Attempt::new(&place.location, error)));
                }
                Err(error) if connection.turned_away() && unanswered.is_none() => {
                    let attempts = vec![Attempt::new(&place.location, error)];
                    return Err(Error::Unreachable {
                        component: call.component.into(),
                        attempts,
                    });
                }
                // A kept connection may have died unnoticed, which says nothing about its location.
                Err(error)
                    if reused && call.repeat != Repeat::Never && Instant::now() < deadline =>
                {
                    unanswered = Some(Attempt::new(&place.location, error));
                }
                Err(error) => {
                    return Err(Error::OutcomeUnknown(Attempt::new(&place.location, error)));
                }
            }
        }
    }

    async fn open(
        &self,
        call: &Call<'_>,
        location: &Location,
        time: Duration,
    ) -> Result<Connection, Error> {
        if call.is_command {
            Connection::open_to_daemon(&self.wires, location, time).await
        } else {
            Connection::open(&self.wires, location, time).await
        }
    }

    fn is_replicated(&self, call: &Call<'_>) -> bool {
        call.is_command && self.routes.has_replicas(call.component)
    }

    /// Looks a component up, unless that was done just now.
    async fn refresh_places(&self, component: &str) -> Result<(), Error> {
        if self.routes.is_trusted(component) {
            return Ok(());
        }
        let known = self.routes.places(component, false);
        // A silent directory must leave time for the call itself.
        let timeout = if known.is_empty() {
            self.timeout
        } else {
            REFRESH_TIME.min(self.timeout / 2)
        };
        let seeker = Self {
            timeout,
            patience: Duration::ZERO,
            ..self.clone()
        };
        let locations = match seeker.find_boxed(component).await {
            Ok(locations) => locations,
            // Components keep working while the directory is down.
            Err(error) if error.is_transient() && !known.is_empty() => {
                known.iter().map(|place| place.location.clone()).collect()
            }
            Err(error) => return Err(error),
        };
        self.routes.remember(component, locations);
        Ok(())
    }

    /// A look-up is itself a call, and the box ends that recursion of types.
    fn find_boxed<'a>(
        &'a self,
        component: &'a str,
    ) -> futures_util::future::BoxFuture<'a, Result<Vec<Location>, Error>> {
        Box::pin(self.find(component))
    }
}

fn refusal_of(call: &Call<'_>, reply: &[u8]) -> Option<Refusal> {
    // A look at the start spares a large listing from being decoded twice.
    if !call.is_command
        || [&b"<events"[..], b"<locations", b"<subscriptions"]
            .iter()
            .any(|root| reply.starts_with(root))
    {
        return None;
    }
    reply::refusal(&xml::decode(reply).ok()?)
}
