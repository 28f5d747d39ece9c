//! An endpoint's whole state, and all its decisions. It does no I/O: transports bring it frames and take others away.

mod group;
mod inbox;
mod link;
mod mesh;
mod receiving;
mod sending;

use std::collections::BTreeMap;
use std::sync::Arc;

use slab::Slab;

pub(crate) use link::{Link, WINDOW};
pub(crate) use receiving::Arrival;
pub(crate) use sending::{Outgoing, Stamped};

use self::group::Group;
use self::inbox::{Inbox, Turn};
use self::mesh::Mesh;
use crate::metrics::{Metrics, Values};
use crate::protocol::{Control, FlowId, LinkId};
use crate::{Error, Message, Metric, Properties, Reliability, Result, Select, State, Topology};

/// The most peers that one error names.
const MOST_FAILURES: usize = 1024;

type HoldId = usize;

/// Part of a peer's window that is in use until the inbox, and every link that it was passed on to, are done with it.
struct Hold {
    /// `None` if it came through the event manager.
    link: Option<LinkId>,
    flow: FlowId,
    cost: u64,
    /// Its sender is waiting for just this release.
    is_urgent: bool,
    users: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Server,
    Client,
}

/// What differs in the API of the 2007 drafts: PointToPoint has many links, and losing them closes nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Edition {
    #[default]
    Rc5,
    Of2007,
}

/// How a link ended.
pub(crate) enum Ending {
    Goodbye,
    Dropped(String),
}

pub(crate) struct Node {
    /// New each time that it opens. Its three flows are this and the next two numbers.
    pub(crate) id: u64,
    /// What its peers know it by. It is fixed while it is open.
    pub(crate) identity: Arc<str>,
    pub(crate) properties: Properties,
    edition: Edition,
    /// How it opened, while it is open.
    pub(crate) role: Option<Role>,
    /// How many more peers it accepts. `usize::MAX` is no limit.
    pub(crate) quota: usize,
    pub(crate) is_listening: bool,
    pub(crate) accepted: usize,

    pub(crate) links: BTreeMap<LinkId, Link>,
    holds: Slab<Hold>,
    inbox: Inbox,
    last_number: u64,
    /// How many messages did not reach each peer, and why. It is reported once.
    failures: BTreeMap<Arc<str>, (u64, String)>,
    pub(crate) group: Group,
    mesh: Mesh,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) values: Values,
    /// A reader that was paused can go on.
    pub(crate) has_drained: bool,
}

impl Node {
    pub(crate) fn new(properties: Properties, edition: Edition, metrics: Arc<Metrics>) -> Self {
        let id = new_id();
        Self {
            id,
            identity: assigned_url(id),
            properties,
            edition,
            role: None,
            quota: 0,
            is_listening: false,
            accepted: 0,
            links: BTreeMap::new(),
            holds: Slab::new(),
            inbox: Inbox::default(),
            last_number: 0,
            failures: BTreeMap::new(),
            group: Group::default(),
            mesh: Mesh::default(),
            metrics,
            values: Values::new(),
            has_drained: false,
        }
    }

    pub(crate) fn state(&self) -> State {
        if self.role.is_some() {
            State::Open
        } else {
            State::Closed
        }
    }

    pub(crate) fn check_open(&self) -> Result<()> {
        self.role.map(drop).ok_or_else(|| {
            Error::incorrect_state("the endpoint is Closed; call serve or connect first")
        })
    }

    /// Opens it, if it is closed. A server is known by `url`.
    pub(crate) fn open(&mut self, role: Role, url: Option<&str>) {
        if self.role.is_none() {
            self.role = Some(role);
            self.identity = url.map_or_else(|| assigned_url(self.id), Into::into);
            self.fire(Metric::State, &State::Open.to_string().into(), false);
        }
    }

    /// What a server that it connects to will know it by.
    pub(crate) fn future_identity(&self) -> Arc<str> {
        if self.role.is_some() {
            self.identity.clone()
        } else {
            assigned_url(self.id)
        }
    }

    /// Whether one more link would break its topology.
    pub(crate) fn is_full(&self) -> bool {
        // With no relay, all or none can be promised only to a single peer.
        let has_one_peer =
            self.edition == Edition::Rc5 || self.properties.reliability == Reliability::Consistent;
        self.properties.topology == Topology::PointToPoint && has_one_peer && !self.links.is_empty()
    }

    pub(crate) fn add_link(&mut self, id: LinkId, peer: Arc<str>, accepted: bool) {
        let mut link = Link::new(peer.clone());
        if accepted {
            self.accepted += 1;
            self.introduce(&mut link);
            self.fire(Metric::Connect, &peer, false);
        }
        self.links.insert(id, link);
    }

    /// A peer has connected, and `serve_once` has given its link to a new endpoint.
    pub(crate) fn note_adoption(&mut self, peer: &Arc<str>) {
        self.fire(Metric::Connect, peer, false);
    }

    pub(crate) fn end_link(&mut self, id: LinkId, ending: &Ending) {
        let Some(link) = self.links.remove(&id) else {
            return;
        };
        let (peer, was_leaving) = (link.peer.clone(), link.is_leaving);
        self.report_unacknowledged(&link, ending);
        // Members must hear of the loss before the release of their markers tells them that all is well.
        self.see_off(
            &peer,
            if let Ending::Dropped(cause) = ending {
                Some(cause)
            } else {
                None
            },
        );
        link.into_holds()
            .into_iter()
            .for_each(|hold| self.let_go(hold));
        if !was_leaving {
            self.fire(Metric::Closed, &peer, matches!(ending, Ending::Dropped(_)));
        }
        let still_serves = self.is_listening
            && (self.quota > 0 || self.properties.topology != Topology::PointToPoint);
        if self.links.is_empty() && !still_serves && self.edition == Edition::Rc5 {
            self.shut();
        }
    }

    /// Tells one peer, or all, goodbye. Their links end when they hang up.
    pub(crate) fn say_goodbye(&mut self, peer: Option<&str>) {
        for link in self
            .links
            .values_mut()
            .filter(|link| !link.is_leaving && peer.is_none_or(|peer| *link.peer == *peer))
        {
            link.is_leaving = true;
            link.tell(&Control::Goodbye);
        }
    }

    /// Ends the links that were told goodbye, whether they have hung up or not.
    pub(crate) fn end_leaving_links(&mut self) {
        let leaving: Vec<LinkId> = self
            .links
            .iter()
            .filter(|(_, link)| link.is_leaving)
            .map(|(id, _)| *id)
            .collect();
        leaving.into_iter().for_each(|id| {
            self.end_link(
                id,
                &Ending::Dropped("it was closed before they arrived".into()),
            )
        });
    }

    pub(crate) fn has_leaving_links(&self) -> bool {
        self.links.values().any(|link| link.is_leaving)
    }

    /// Closes it. What has arrived can still be read, and failures can still be reported.
    pub(crate) fn shut(&mut self) {
        if self.role.take().is_none() {
            return;
        }
        (self.quota, self.is_listening, self.id, self.last_number) = (0, false, new_id(), 0);
        self.flush_mesh();
        self.drop_parcels(|_| true);
        (self.group, self.mesh) = Default::default();
        self.fire(Metric::State, &State::Closed.to_string().into(), false);
    }

    pub(crate) fn discard_inbox(&mut self) {
        self.inbox.clear();
        self.holds.clear();
        self.group.held_from_events = 0;
    }

    pub(crate) fn begin_turn(&mut self) -> Turn {
        self.inbox.begin()
    }

    /// The size of the next message, or `None` if there is none yet.
    pub(crate) fn test(&mut self, select: Select<'_>, turn: Turn) -> Option<Result<usize>> {
        self.inbox
            .reserve(select, turn)
            .or_else(|| self.check_open().err().map(Err))
    }

    #[inline]
    pub(crate) fn recv(&mut self, select: Select<'_>, turn: Turn) -> Option<Result<Message>> {
        let Some((content, hold)) = self.inbox.take(select, turn) else {
            return self.check_open().err().map(Err);
        };
        hold.inspect(|hold| self.let_go(*hold));
        Some(content)
    }

    /// Notes that `count` messages did not reach `peer`.
    pub(crate) fn note_failure(&mut self, peer: &Arc<str>, count: u64, cause: &str) {
        if self.properties.is_lossy()
            || self.failures.len() >= MOST_FAILURES && !self.failures.contains_key(peer)
        {
            return;
        }
        let (total, _) = self
            .failures
            .entry(peer.clone())
            .or_insert_with(|| (0, cause.replace(char::is_control, " ")));
        *total = total.saturating_add(count);
    }

    /// Reports, once, the peers that messages did not reach.
    #[inline]
    pub(crate) fn take_failures(&mut self) -> Result<()> {
        if self.failures.is_empty() {
            return Ok(());
        }
        let failures = std::mem::take(&mut self.failures);
        if self.properties.reliability == Reliability::SemiReliable
            && self
                .receivers()
                .iter()
                .any(|peer| !failures.contains_key(&**peer))
        {
            return Ok(());
        }
        let each = failures
            .iter()
            .take(8)
            .map(|(peer, (count, cause))| format!("{count} for {peer} ({cause:.200})"));
        let more = if failures.len() > 8 {
            format!(", and {} more peers", failures.len() - 8)
        } else {
            String::new()
        };
        let error = Error::no_success(format!(
            "messages were not acknowledged: {}{more}",
            each.collect::<Vec<_>>().join(", ")
        ));
        Err(error.with_peers(failures.keys().map(ToString::to_string).collect()))
    }

    /// The endpoints that it is connected to, and the other members of its group.
    pub(crate) fn receivers(&self) -> Vec<String> {
        let direct = self
            .links
            .values()
            .filter(|link| !link.is_leaving)
            .map(|link| &link.peer);
        direct
            .chain(&self.group.others)
            .map(ToString::to_string)
            .collect()
    }

    fn report_unacknowledged(&mut self, link: &Link, ending: &Ending) {
        let cause = match ending {
            Ending::Dropped(cause) => cause,
            Ending::Goodbye
                if self.properties.topology == Topology::PointToPoint
                    || self.role == Some(Role::Client) && self.properties.has_one_server() =>
            {
                "it closed first"
            }
            // One that leaves a group is owed nothing more.
            Ending::Goodbye => return,
        };
        self.report_unconfirmed(&link.peer, link.owed_of(self.flow(2)) > 0, cause);
        let mut lost = link.unacknowledged();
        // A relay acknowledges a message before it has passed it on, and releases it only after.
        if matches!(ending, Ending::Dropped(_))
            && !link.is_leaving
            && self.peers_relay()
            && link.owed_of(self.flow(0)) > 0
        {
            lost.extend(
                Some((self.flow(0), link.unconfirmed(self.flow(1))))
                    .filter(|(_, count)| *count > 0),
            );
        }
        for (flow, count) in lost {
            if flow == self.flow(0) {
                self.note_failure(&link.peer, count, cause);
            } else {
                self.tell_origin(flow, &link.peer, count, cause);
            }
        }
    }

    /// Whether the peers on its links pass its messages on.
    fn peers_relay(&self) -> bool {
        match self.properties.topology {
            Topology::PublishSubscriber => self.role == Some(Role::Client),
            topology => topology == Topology::PeerToPeer,
        }
    }

    /// Whether its links carry bundles. A relay needs each message's origin, and a lossy link drops them one by one.
    #[inline]
    fn bundles(&self) -> bool {
        !self.properties.is_relayed() && !self.properties.is_lossy()
    }

    /// Its flow of messages (0), probes (1) or markers (2).
    #[inline]
    fn flow(&self, which: u64) -> FlowId {
        if self.properties.is_relayed() {
            self.id + which
        } else {
            which
        }
    }

    #[inline]
    fn take_hold(
        &mut self,
        link: Option<LinkId>,
        flow: FlowId,
        cost: u64,
        is_urgent: bool,
    ) -> HoldId {
        match link.map(|id| self.links.get_mut(&id)) {
            Some(link) => link.into_iter().for_each(|link| link.hold(cost)),
            None => self.group.held_from_events += cost,
        }
        self.holds.insert(Hold {
            link,
            flow,
            cost,
            is_urgent,
            users: 1,
        })
    }

    #[inline]
    fn let_go(&mut self, id: HoldId) {
        let Some(hold) = self.holds.get_mut(id) else {
            return;
        };
        hold.users -= 1;
        if hold.users > 0 {
            return;
        }
        let Hold {
            link,
            flow,
            cost,
            is_urgent,
            ..
        } = self.holds.remove(id);
        self.has_drained |= match link {
            Some(id) => self
                .links
                .get_mut(&id)
                .is_some_and(|link| link.release(flow, cost, is_urgent)),
            None => {
                let was_full = self.group.held_from_events >= WINDOW;
                self.group.held_from_events = self.group.held_from_events.saturating_sub(cost);
                was_full
            }
        };
    }

    #[inline]
    fn fire(&mut self, metric: Metric, value: &Arc<str>, dropped: bool) {
        self.fire_often(metric, value, dropped, 1);
    }

    #[inline]
    fn fire_often(&mut self, metric: Metric, value: &Arc<str>, dropped: bool, times: usize) {
        self.values.set(metric, value);
        self.metrics.fire(metric, value, dropped, times);
    }
}

/// A multiple of four, so that no two endpoints share a flow.
fn new_id() -> u64 {
    rand::random::<u64>() << 2 | 4
}

fn assigned_url(id: u64) -> Arc<str> {
    format!("saga://{id:016x}").into()
}
