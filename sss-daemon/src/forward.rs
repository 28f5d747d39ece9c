//! Passing a follower's requests on to the leader.
//!
//! `service` calls [`Forwarder::forward`] on a follower, and [`accept_introduction`] on the leader.
//!
//! A connection is *introduced* with `<act-for>`, which gives the wire and the name of the client
//! whose requests follow. It is introduced again when it is used for another client.
//!
//! A request must not take effect twice, or after its client has gone elsewhere. So it is sent only
//! within [`MAX_HOLD_TIME`], and is sent again only if the leader said that it did not carry it
//! out.

use std::collections::VecDeque;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sss_conf::User;
use sss_schemas::xml::{self, Reader};
use sss_wire::wire::Identity;
use sss_wire::wire::{Connection, Wires};
use sss_wire::{Bytes, Error, Location, Refusal, Reply, Request};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use crate::Context;
use crate::journal::outcome_unknown;
use crate::replica::{MAX_HOLD_TIME, ReplicaState, Role};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// This is longer than the leader's longest search.
const REPLY_TIMEOUT: Duration = Duration::from_secs(15);
/// How long a failure to reach the leader keeps this replica from being ready.
const FAILURE_LIFETIME: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);
const INTRODUCTION: &str = "<act-for";
const INTRODUCED: &str = "<acting/>";
/// The answer to the introduction of a user. A leader of the first release never gives it, and
/// would take the user's name for a certificate's.
const USER_INTRODUCED: &str = "<acting-for-user/>";
const UID_ATTRIBUTE: &str = " uid=\"";
/// A leader that is stopping answers this without carrying the request out, and closes.
const LEADER_IS_STOPPING: &[u8] = br#"<error type="unavailable" msg="the server"#;

/// The last failure to reach a leader.
#[derive(Clone, Debug)]
struct LeaderFailure {
    leader: Arc<[Location]>,
    at: Instant,
    cause: String,
}

/// An idle connection to a leader, and the client for which it was last introduced.
#[derive(Debug)]
struct IdleConnection {
    leader: Arc<[Location]>,
    introduction: String,
    connection: Connection,
}

#[derive(Debug)]
pub(crate) struct Forwarder {
    /// The oldest is first. A connection is opened only while this is empty, so `permits` bounds
    /// these too.
    idle: Mutex<VecDeque<IdleConnection>>,
    permits: Semaphore,
    failure: Mutex<Option<LeaderFailure>>,
}

impl Forwarder {
    pub(crate) fn new(max_connections: usize) -> Self {
        Self {
            idle: Mutex::default(),
            permits: Semaphore::new(max_connections),
            failure: Mutex::default(),
        }
    }

    /// Returns the leader's reply, or `None` if this replica leads. If no replica does, the request
    /// waits for an election.
    pub(crate) async fn forward(
        &self,
        replica: &ReplicaState,
        wires: &Wires,
        request: &Request,
    ) -> Result<Option<Reply>, Refusal> {
        let deadline = Instant::now() + MAX_HOLD_TIME;
        let introduction = introduction(request);
        let _permit = timeout_at(deadline, self.permits.acquire())
            .await
            .map_err(|_| Refusal::unavailable("the leader is too busy; retry shortly"))?;
        let mut cause = "no replica leads just now".to_owned();
        while Instant::now() < deadline && !replica.stopped.is_cancelled() {
            let status = replica.status.borrow().clone();
            if status.role == Role::Leader {
                return Ok(None);
            }
            if status.problem.is_some() {
                return Err(replica.stale_refusal());
            }
            if status.role == Role::Follower {
                // Forwarding it a second time could send it round in a circle.
                if request.is_passed_on() {
                    break;
                }
                // This process may just have been frozen, which the journal has yet to notice.
                let is_long_ago = |time: Instant| time.elapsed() >= MAX_HOLD_TIME;
                if status.last_contact.is_some_and(is_long_ago) {
                    return Err(replica.stale_refusal());
                }
            }
            if status.role == Role::Elected || status.leader.is_empty() {
                sleep(RETRY_INTERVAL).await;
                continue;
            }
            let leader = status.leader;
            let connected = tokio::select! {
                connected = self.connect(wires, &leader, &introduction) => connected,
                () = leader_changed(replica, &leader) => continue,
                () = sleep_until(deadline) => break,
            };
            match connected {
                Ok(mut connection) => {
                    if Instant::now() >= deadline || is_given_up(request).await {
                        break;
                    }
                    let reply = self
                        .call(replica, &leader, &mut connection, request)
                        .await?;
                    if !reply.starts_with(LEADER_IS_STOPPING) {
                        *self.failure.lock() = None;
                        self.idle.lock().push_back(IdleConnection {
                            leader,
                            introduction,
                            connection,
                        });
                        return Ok(Some(reply.into()));
                    }
                }
                Err(error) => cause = self.note_failure(&leader, error),
            }
            sleep(RETRY_INTERVAL).await;
        }
        Err(Refusal::unavailable(format!("{cause}; retry shortly")))
    }

    /// Why the present leader was out of reach just now, if it was.
    pub(crate) fn problem(&self, replica: &ReplicaState) -> Option<String> {
        let failure = self.failure.lock().clone()?;
        (failure.at.elapsed() < FAILURE_LIFETIME
            && failure.leader == replica.status.borrow().leader)
            .then_some(failure.cause)
    }

    /// Sends the request. After any failure here, the leader may have carried it out.
    async fn call(
        &self,
        replica: &ReplicaState,
        leader: &Arc<[Location]>,
        connection: &mut Connection,
        request: &Request,
    ) -> Result<Bytes, Refusal> {
        tokio::select! {
            biased;
            reply = connection.call(request.body()) => reply.map_err(outcome_unknown),
            () = leader_changed(replica, leader) => Err(outcome_unknown("the leader was deposed")),
            () = sleep(REPLY_TIMEOUT) => {
                Err(outcome_unknown(self.note_failure(leader, "it does not answer")))
            }
        }
    }

    fn note_failure(&self, leader: &Arc<[Location]>, cause: impl Display) -> String {
        let cause = format!("this replica cannot reach the leader: {cause}");
        *self.failure.lock() = Some(LeaderFailure {
            leader: leader.clone(),
            at: Instant::now(),
            cause: cause.clone(),
        });
        cause
    }

    /// A connection to `leader` that is introduced for this client: an idle one, or else a new one.
    async fn connect(
        &self,
        wires: &Wires,
        leader: &[Location],
        introduction: &str,
    ) -> Result<Connection, Error> {
        if let Some(mut kept) = self.take(leader, introduction) {
            // A leader of the first release takes only one introduction on a connection.
            if kept.introduction == introduction
                || introduce(&mut kept.connection, &leader[0], introduction)
                    .await
                    .is_ok()
            {
                return Ok(kept.connection);
            }
        }
        // The leader's locations are in order of preference.
        let mut connection = Connection::open_to_daemon(wires, &leader[0], CONNECT_TIMEOUT).await?;
        introduce(&mut connection, &leader[0], introduction).await?;
        Ok(connection)
    }

    /// An open connection to `leader`, if possible one that has this introduction.
    fn take(&self, leader: &[Location], introduction: &str) -> Option<IdleConnection> {
        let mut idle = self.idle.lock();
        loop {
            let same = idle
                .iter()
                .rposition(|kept| kept.introduction == introduction);
            let mut kept = idle.remove(same.unwrap_or(0))?;
            if *kept.leader == *leader && kept.connection.is_idle() {
                return Some(kept);
            }
        }
    }
}

/// Completes when `leader` no longer leads, or this replica can no longer tell.
async fn leader_changed(replica: &ReplicaState, leader: &Arc<[Location]>) {
    replica
        .wait_for(|status| status.leader != *leader || status.problem.is_some())
        .await;
}

/// Whether the client has reset its connection, as it does before it turns to another replica. This
/// one may have been frozen since the request arrived.
async fn is_given_up(request: &Request) -> bool {
    tokio::select! {
        biased;
        () = request.interrupted_or_abandoned() => true,
        // Yielding lets the server's task look at the connection first.
        () = tokio::task::yield_now() => false,
    }
}

async fn introduce(
    connection: &mut Connection,
    leader: &Location,
    introduction: &str,
) -> Result<(), Error> {
    let call = connection.call(introduction.as_bytes());
    let Ok(Ok(reply)) = timeout_at(Instant::now() + CONNECT_TIMEOUT, call).await else {
        return Err(Error::Local(format!("{leader} does not answer")));
    };
    if reply == INTRODUCED && introduction.contains(UID_ATTRIBUTE) {
        return Err(Error::Local(format!(
            "{leader} is too old to know users; upgrade it"
        )));
    }
    if reply == INTRODUCED || reply == USER_INTRODUCED {
        return Ok(());
    }
    let refusal = xml::decode(&reply)
        .ok()
        .and_then(|text| sss_schemas::reply::refusal(&text));
    Err(refusal.map_or_else(
        || Error::Local(format!("{leader} is no replica")),
        Error::from,
    ))
}

fn introduction(request: &Request) -> String {
    let mut text = String::from(INTRODUCTION);
    xml::write_attribute(&mut text, "wire", request.wire());
    if let Some(name) = request.peer_name() {
        xml::write_attribute(&mut text, "name", name);
    }
    if let Some(user) = request.identity().and_then(Identity::user) {
        xml::write_attribute(&mut text, "uid", &user.uid().to_string());
        let is_administrator = user.is_administrator().to_string();
        xml::write_attribute(&mut text, "administrator", &is_administrator);
    }
    text + "/>"
}

pub(crate) fn is_introduction(request: &Request) -> bool {
    request.body().starts_with(INTRODUCTION.as_bytes())
}

/// The leader's side of an introduction.
pub(crate) fn accept_introduction(context: &Context, request: &Request) -> Result<Reply, Refusal> {
    // Only one who may do anything may do it in another's name.
    context.allow_everything(&request.without_forwarded_client())?;
    if !context.leads() {
        return Err(Refusal::unavailable("the replica there does not lead"));
    }
    let text = request.text()?;
    let (_, root) = Reader::open(&text)?;
    let value = |wanted| {
        let mut attributes = root.attributes.clone().flatten();
        let (_, value) = attributes.find(|(name, _)| *name == wanted)?;
        Some(value.into_owned())
    };
    let wire = value("wire").ok_or_else(|| Refusal::invalid("act-for needs a wire"))?;
    let name = value("name");
    let Some(uid) = value("uid") else {
        request.act_for(wire, name.map(|name| Identity::Certificate(name.into())));
        return Ok(INTRODUCED.into());
    };
    let uid = uid
        .parse()
        .map_err(|_| Refusal::invalid("the uid of act-for must be a number"))?;
    let is_administrator = value("administrator").is_some_and(|flag| flag == "true");
    let identity = Identity::User {
        user: User::new(uid, name.as_deref(), is_administrator),
        is_own: false,
    };
    request.act_for(wire, Some(identity));
    Ok(USER_INTRODUCED.into())
}
