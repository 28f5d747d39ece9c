//! Taking one request to its reply: look-up, failover and retries.
//!
//! There are three nested loops. `exchange` repeats rounds, `try_each_location` is one round, and
//! `try_location` tries one location, first on an idle connection and then on a new one. Two things
//! must stay true:
//!
//! - A request that is not idempotent is never sent again once it may have been handled.
//! - Once a request that changes something has gone unanswered, the call fails only with
//!   [`Error::OutcomeUnknown`], since every other error promises that nothing was done.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sss_net::{Backoff, is_refused_credential, warn_throttled};
use sss_schemas::{limits, reply, xml};
use tokio::time::{Instant, sleep, timeout_at};

use super::Client;
use super::compat::explain_old_directory;
use super::routes::{Selection, Target};
use crate::wire::Connection;
use crate::{Attempt, Error, Location, Refusal, RefusalKind, SERVICE_DIRECTORY};

const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// How long a look-up waits for the directory, if there is an older answer to fall back on.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(1);
/// How long one replica of a daemon is given before the next is tried. It doubles after each slow
/// round.
const FIRST_REPLICA_TIMEOUT: Duration = Duration::from_secs(4);

/// Whether a request may be sent a second time.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Idempotence {
    /// It changes nothing.
    ReadOnly,
    /// It changes something, but a second copy changes nothing more.
    Idempotent,
    /// A second copy would have another effect or another reply, or nobody knows.
    NotIdempotent,
}

/// One request, and how it may be handled.
pub(super) struct Call<'a> {
    pub(super) component: &'a str,
    pub(super) message: &'a [u8],
    pub(super) idempotence: Idempotence,
    /// Whether it is a command to a daemon. Daemons keep connections open, and their `<error>`
    /// replies count as failures.
    pub(super) is_command: bool,
    /// How long the peer may delay its reply on purpose, as in a long poll.
    pub(super) wait: Duration,
}

impl<'a> Call<'a> {
    /// A message to any component, about which nothing is known.
    pub(super) fn raw(component: &'a str, message: &'a [u8]) -> Self {
        Self {
            component,
            message,
            idempotence: Idempotence::NotIdempotent,
            is_command: false,
            wait: Duration::ZERO,
        }
    }

    pub(super) fn command(component: &'a str, message: &'a str, idempotence: Idempotence) -> Self {
        Self {
            idempotence,
            is_command: true,
            ..Self::raw(component, message.as_bytes())
        }
    }
}

impl Client {
    /// Sends a command to a daemon, and parses its reply with `read`.
    pub(super) async fn command<T>(
        &self,
        call: Call<'_>,
        read: impl FnOnce(&str) -> Result<T, Refusal>,
    ) -> Result<T, Error> {
        let bytes = self.exchange(&call).await?;
        xml::decode(&bytes)
            .map_err(Refusal::from)
            .and_then(|text| read(&text))
            .map_err(|refusal| Error::BadReply {
                component: call.component.into(),
                cause: refusal.message().into(),
            })
    }

    /// Like [`Client::command`], for the directory. If the directory is too old for the request,
    /// the error says so.
    pub(super) async fn directory_command<T>(
        &self,
        request: &str,
        idempotence: Idempotence,
        read: impl FnOnce(&str) -> Result<T, Refusal>,
    ) -> Result<T, Error> {
        let call = Call::command(SERVICE_DIRECTORY, request, idempotence);
        self.command(call, read)
            .await
            .map_err(explain_old_directory)
    }

    /// Sends `call` and returns its reply, in as many rounds as the client's patience allows.
    pub(super) async fn exchange(&self, call: &Call<'_>) -> Result<Bytes, Error> {
        if call.message.len() > limits::MESSAGE_BYTES {
            let size = call.message.len();
            return Err(Refusal::too_large(format!(
                "the request has {size} bytes, and the limit is 16 MiB"
            ))
            .into());
        }
        let started = Instant::now();
        let mut backoff = Backoff::up_to(MAX_BACKOFF);
        let mut unanswered = None;
        let mut replica_timeout = FIRST_REPLICA_TIMEOUT;
        loop {
            let used_cached_locations = self.routes.is_fresh(call.component);
            let round_started = Instant::now();
            let error = match self
                .try_each_location(call, replica_timeout, &mut unanswered)
                .await
            {
                Ok(reply) => return Ok(reply),
                Err(error) => error,
            };
            // The replicas may only have been slow, as in a failover or with a long listing. So
            // they get another round with more time.
            let may_repeat = unanswered.is_none() || call.idempotence != Idempotence::NotIdempotent;
            if round_started.elapsed() >= replica_timeout / 2
                && error.is_transient()
                && may_repeat
                && self.is_replicated(call)
            {
                replica_timeout = self.timeout.min(2 * replica_timeout);
                if started.elapsed() + replica_timeout < self.timeout {
                    continue;
                }
            }
            // The component may have moved since its locations were cached. The next round looks it
            // up again.
            if used_cached_locations
                && matches!(error, Error::Unreachable { .. })
                && started.elapsed() < self.timeout / 2
            {
                continue;
            }
            // Repeating an idempotent request is the only way to learn its outcome, so that is done
            // even by a client with no patience.
            let patience = match (&unanswered, call.idempotence) {
                (Some(_), Idempotence::NotIdempotent) => Duration::ZERO,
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

    /// Makes one round over the component's locations.
    ///
    /// It sets `unanswered` if a request that changes something may have arrived without being
    /// answered.
    async fn try_each_location(
        &self,
        call: &Call<'_>,
        replica_timeout: Duration,
        unanswered: &mut Option<Attempt>,
    ) -> Result<Bytes, Error> {
        let deadline = Instant::now() + self.timeout;
        self.refresh_targets(call.component).await?;
        // Commands stick to the replica that has answered. That needs only one connection, and runs
        // into a dead replica only once.
        let selection = if call.is_command {
            Selection::Sticky
        } else {
            Selection::Spread
        };
        let all_targets = || self.routes.targets(call.component, selection);
        // Of many locations, a good one is tried first. All of them are sorted only if it fails.
        let sample = self
            .routes
            .sample(call.component)
            .filter(|_| !call.is_command);
        let mut is_sample = sample.is_some();
        let mut targets = VecDeque::from(sample.unwrap_or_else(all_targets));
        let max_time = if targets.len() > 1 && self.is_replicated(call) {
            replica_timeout
        } else {
            Duration::MAX
        };
        let mut attempts = Vec::new();
        let mut other_error = None;
        let mut refusal = None;
        while let Some(target) = &targets.pop_front() {
            // A location that does not answer must leave time for the next.
            let left = deadline.saturating_duration_since(Instant::now());
            let connect_time = max_time.min(if targets.is_empty() { left } else { left / 2 });
            // A request that cannot be repeated waits longer for its reply. At a replica, that is
            // long enough for an election.
            let extended_time = left.min(max_time.saturating_mul(2).max(self.timeout / 4));
            let reply_time = if call.idempotence == Idempotence::NotIdempotent {
                extended_time
            } else {
                connect_time
            };
            let outcome = self
                .try_location(call, target, connect_time, reply_time)
                .await;
            if outcome.is_ok() {
                target.record_answer();
            } else {
                target.record_failure();
            }
            match outcome {
                Ok(reply) => match refusal_of(call, &reply) {
                    None => return Ok(reply),
                    // Another replica, or a location on a wire that authenticates, may still accept
                    // the request.
                    Some(refused)
                        if matches!(
                            refused.kind(),
                            RefusalKind::Unavailable | RefusalKind::Forbidden
                        ) =>
                    {
                        target.record_failure();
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
                    if call.idempotence != Idempotence::ReadOnly {
                        *unanswered = Some(attempt);
                    }
                    if call.idempotence == Idempotence::NotIdempotent {
                        break;
                    }
                }
                Err(error) => other_error = other_error.or(Some(error)),
            }
            if Instant::now() >= deadline {
                break;
            }
            if is_sample {
                is_sample = false;
                targets = all_targets().into();
                targets.retain(|other| !Arc::ptr_eq(other, target));
            }
        }
        Err(match refusal {
            Some(refusal) => Error::Refused(refusal),
            None => Error::from_failed_attempts(call.component, attempts, other_error),
        })
    }

    /// Sends `call` to one location, on an idle connection if there is one.
    async fn try_location(
        &self,
        call: &Call<'_>,
        target: &Arc<Target>,
        connect_time: Duration,
        reply_time: Duration,
    ) -> Result<Bytes, Error> {
        let deadline = Instant::now() + reply_time + call.wait;
        // Yielding lets the runtime notice if the peer has closed an idle connection meanwhile.
        if call.idempotence == Idempotence::NotIdempotent {
            tokio::task::yield_now().await;
        }
        let must_be_proven = !call.is_command;
        let mut idle = self.routes.take_idle(target, must_be_proven);
        let mut unanswered = None;
        loop {
            let reused = idle.is_some();
            let mut connection = match idle.take() {
                Some(connection) => connection,
                None => match Box::pin(self.open(call, &target.location, connect_time)).await {
                    Ok(connection) => connection,
                    Err(error) => return Err(unanswered.map_or(error, Error::OutcomeUnknown)),
                },
            };
            let timed_out = |_| Err(io::Error::new(io::ErrorKind::TimedOut, "no reply in time"));
            match timeout_at(deadline, connection.call(call.message))
                .await
                .unwrap_or_else(timed_out)
            {
                Ok(reply) => {
                    // A server that is stopping or needs room answers `unavailable` and then
                    // closes, so that connection is not kept.
                    if !reply.starts_with(br#"<error type="unavailable""#) {
                        let stays_open = reused || call.is_command;
                        self.routes.put_idle(target, connection, stays_open);
                    }
                    return Ok(reply);
                }
                Err(error) if is_refused_credential(&error) => {
                    return Err(Error::Authentication(Attempt::new(&target.location, error)));
                }
                Err(error) if connection.turned_away() && unanswered.is_none() => {
                    let attempts = vec![Attempt::new(&target.location, error)];
                    return Err(Error::Unreachable {
                        component: call.component.into(),
                        attempts,
                    });
                }
                // An idle connection may have died unnoticed, which says nothing about its
                // location. So a new connection is tried.
                Err(error)
                    if reused
                        && call.idempotence != Idempotence::NotIdempotent
                        && Instant::now() < deadline =>
                {
                    unanswered = Some(Attempt::new(&target.location, error));
                }
                Err(error) => {
                    return Err(Error::OutcomeUnknown(Attempt::new(&target.location, error)));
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

    /// Looks up the component's locations, unless the cached ones are fresh.
    async fn refresh_targets(&self, component: &str) -> Result<(), Error> {
        if self.routes.is_fresh(component) {
            return Ok(());
        }
        let known = self.routes.targets(component, Selection::Spread);
        // A directory that does not answer must leave time for the call itself.
        let timeout = if known.is_empty() {
            self.timeout
        } else {
            REFRESH_TIMEOUT.min(self.timeout / 2)
        };
        let lookup_client = Self {
            timeout,
            patience: Duration::ZERO,
            ..self.clone()
        };
        let locations = match lookup_client.find_boxed(component).await {
            Ok(locations) => locations,
            // Using the old locations keeps calls working while the directory is down.
            Err(error) if error.is_transient() && !known.is_empty() => {
                known.iter().map(|target| target.location.clone()).collect()
            }
            Err(error) => return Err(error),
        };
        self.routes.remember(component, locations);
        Ok(())
    }

    /// A look-up is itself an exchange, and a recursive future must be boxed.
    fn find_boxed<'a>(
        &'a self,
        component: &'a str,
    ) -> futures_util::future::BoxFuture<'a, Result<Vec<Location>, Error>> {
        Box::pin(self.find(component))
    }
}

/// Returns the refusal if `reply` is a daemon's `<error>`.
fn refusal_of(call: &Call<'_>, reply: &[u8]) -> Option<Refusal> {
    // Checking the start spares a large listing from being decoded twice.
    const LISTINGS: [&[u8]; 3] = [b"<events", b"<locations", b"<subscriptions"];
    if !call.is_command || LISTINGS.iter().any(|root| reply.starts_with(root)) {
        return None;
    }
    reply::refusal(&xml::decode(reply).ok()?)
}
