//! Passing a follower's requests on to the leader.
//!
//! A connection begins with `<act-for>`, which gives the wire and the name of the client whose requests follow.

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sss_schemas::xml::{self, Reader};
use sss_wire::wire::{Connection, Wires};
use sss_wire::{Act, Error, Location, Refusal, Reply, Request};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::{HOLD_TIME, Role, Standing};
use crate::Context;
use crate::journal::outcome_unknown;

const MOST_CONNECTIONS: usize = 256;
const CONNECT_TIME: Duration = Duration::from_secs(2);
/// Longer than the leader's longest search.
const REPLY_TIME: Duration = Duration::from_secs(15);
/// How long a failure to reach the leader keeps this replica from being ready.
const FAILURE_TIME: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(50);
const INTRODUCTION: &str = "<act-for";
const INTRODUCED: &str = "<acting/>";

#[derive(Clone, Debug)]
struct Failure {
    leader: Arc<[Location]>,
    at: Instant,
    cause: String,
}

#[derive(Debug)]
struct Introduced {
    leader: Arc<[Location]>,
    introduction: String,
    connection: Connection,
}

#[derive(Debug)]
pub(crate) struct Forwarder {
    /// Oldest first.
    idle: Mutex<VecDeque<Introduced>>,
    places: Semaphore,
    failure: Mutex<Option<Failure>>,
}

impl Default for Forwarder {
    fn default() -> Self {
        Self {
            idle: Mutex::default(),
            places: Semaphore::new(MOST_CONNECTIONS),
            failure: Mutex::default(),
        }
    }
}

impl Forwarder {
    /// The leader's reply, or `None` if this replica leads, now or after an election that the request has waited for.
    pub(crate) async fn pass_on(
        &self,
        standing: &Standing,
        wires: &Wires,
        request: &Request,
    ) -> Result<Option<Reply>, Refusal> {
        let (deadline, introduction) = (Instant::now() + HOLD_TIME, introduction(wires, request));
        let _place = timeout_at(deadline, self.places.acquire())
            .await
            .map_err(|_| Refusal::unavailable("the leader is too busy; retry shortly"))?;
        let mut cause = "no replica leads just now".to_owned();
        while Instant::now() < deadline && !standing.ended.is_cancelled() {
            let view = standing.view.borrow().clone();
            match (view.role, view.problem) {
                (Role::Leader, _) => return Ok(None),
                (_, Some(_)) => return Err(standing.out_of_touch()),
                (Role::Follower, _) if request.is_passed_on() => break,
                // It may just have been frozen, which the journal's thread has yet to notice.
                (Role::Follower, _)
                    if view
                        .touched
                        .is_some_and(|touched| touched.elapsed() >= HOLD_TIME) =>
                {
                    return Err(standing.out_of_touch());
                }
                (Role::Follower, _) if !view.leader.is_empty() => {
                    let deposed =
                        || standing.until(|new| new.leader != view.leader || new.problem.is_some());
                    let connected = tokio::select! {
                        connected = self.connect(wires, &view.leader, &introduction) => connected,
                        _ = deposed() => continue,
                        () = sleep_until(deadline) => break,
                    };
                    match connected {
                        Ok(_) if Instant::now() >= deadline => break,
                        Ok(mut connection) => {
                            let reply = tokio::select! {
                                biased;
                                reply = connection.call(request.body()) => reply.map_err(outcome_unknown)?,
                                _ = deposed() => return Err(outcome_unknown("the leader lost its place")),
                                () = sleep(REPLY_TIME) => return Err(outcome_unknown(self.note_failure(&view.leader, "it does not answer"))),
                            };
                            // A leader that is stopping says this, and closes.
                            if !reply.starts_with(br#"<error type="unavailable" msg="the server"#) {
                                self.failure.lock().take();
                                self.keep(Introduced {
                                    leader: view.leader,
                                    introduction,
                                    connection,
                                });
                                return Ok(Some(reply.into()));
                            }
                        }
                        Err(error) => cause = self.note_failure(&view.leader, error),
                    }
                }
                _ => {}
            }
            sleep(PAUSE).await;
        }
        Err(Refusal::unavailable(format!("{cause}; retry shortly")))
    }

    /// Why the present leader was out of reach just now, if it was.
    pub(crate) fn problem(&self, standing: &Standing) -> Option<String> {
        let failure = self.failure.lock().clone()?;
        (failure.at.elapsed() < FAILURE_TIME && failure.leader == standing.view.borrow().leader)
            .then_some(failure.cause)
    }

    fn note_failure(&self, leader: &Arc<[Location]>, cause: impl Display) -> String {
        let cause = format!("this replica cannot reach the leader: {cause}");
        *self.failure.lock() = Some(Failure {
            leader: leader.clone(),
            at: Instant::now(),
            cause: cause.clone(),
        });
        cause
    }

    async fn connect(
        &self,
        wires: &Wires,
        leader: &[Location],
        introduction: &str,
    ) -> Result<Connection, Error> {
        while let Some(mut connection) = self.take(leader, introduction) {
            if connection.is_idle() {
                return Ok(connection);
            }
        }
        // The leader's places are in order of preference.
        let mut connection = Connection::open(wires, &leader[0], CONNECT_TIME).await?;
        match timeout_at(
            Instant::now() + CONNECT_TIME,
            connection.call(introduction.as_bytes()),
        )
        .await
        {
            Ok(Ok(reply)) if reply == INTRODUCED => Ok(connection),
            Ok(Ok(reply)) => {
                let refusal = xml::decode(&reply)
                    .ok()
                    .and_then(|text| sss_schemas::reply::refusal(&text));
                Err(refusal.map_or_else(
                    || Error::Local(format!("{} is no replica", leader[0])),
                    Error::from,
                ))
            }
            _ => Err(Error::Local(format!("{} does not answer", leader[0]))),
        }
    }

    fn take(&self, leader: &[Location], introduction: &str) -> Option<Connection> {
        let mut idle = self.idle.lock();
        let place = idle
            .iter()
            .rposition(|one| *one.leader == *leader && one.introduction == introduction)?;
        idle.remove(place).map(|one| one.connection)
    }

    fn keep(&self, connection: Introduced) {
        let mut idle = self.idle.lock();
        if idle.len() >= MOST_CONNECTIONS {
            idle.pop_front();
        }
        idle.push_back(connection);
    }
}

/// Without access rules the name does not matter, and all clients on a wire share connections.
fn introduction(wires: &Wires, request: &Request) -> String {
    let mut text = String::from(INTRODUCTION);
    xml::write_attribute(&mut text, "wire", request.wire());
    if let Some(name) = request
        .peer_name()
        .filter(|name| wires.config().rights_of(name).is_some())
    {
        xml::write_attribute(&mut text, "name", name);
    }
    text + "/>"
}

/// The leader's side. `None` if the request is no introduction.
pub(crate) fn introduce(context: &Context, request: &Request) -> Option<Result<Reply, Refusal>> {
    request
        .body()
        .starts_with(INTRODUCTION.as_bytes())
        .then(|| {
            // Only one who may do anything may do it in another's name.
            [Act::Register, Act::Publish, Act::Subscribe]
                .into_iter()
                .try_for_each(|act| context.allow(request, act, [context.component, "*"]))?;
            if !context.leads() {
                return Err(Refusal::unavailable("the replica there does not lead"));
            }
            let text = request.text()?;
            let (_, root) = Reader::open(&text)?;
            let value = |wanted| {
                root.attributes
                    .clone()
                    .flatten()
                    .find(|(name, _)| *name == wanted)
                    .map(|(_, value)| value.into_owned())
            };
            match value("wire").is_some_and(|wire| request.act_for(wire, value("name"))) {
                true => Ok(INTRODUCED.into()),
                false => Err(Refusal::invalid(
                    "act-for needs a wire, and comes once on a connection",
                )),
            }
        })
}
