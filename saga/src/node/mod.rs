//! An endpoint's whole state, and all its decisions.
//!
//! It does no I/O and reads no clock. Transports bring it frames and take others away, and a timer
//! calls [`Node::tick`]. Unless the endpoint is lossy, it keeps to this rule, which `simulation` checks:
//!
//! - Each message reaches each of its receivers, or its sender is told which one it missed, by the
//!   time that its next probe comes back (`losses`).
//! - A receiver gets an error at each gap (`inbox`).
//! - No wait depends for good on a peer that is dead, or takes nothing while others wait (`stalls`).

mod group;
mod inbox;
mod link;
mod losses;
mod mesh;
mod receiving;
mod sending;
#[cfg(test)]
mod simulation;
mod stalls;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use slab::Slab;

pub(crate) use link::{Link, WINDOW};
pub(crate) use receiving::Arrival;
pub(crate) use sending::{Outgoing, Stamped};

use self::group::Group;
use self::inbox::{Inbox, Turn};
use self::link::HoldId;
use self::losses::Failures;
use self::mesh::Mesh;
use crate::metrics::{Metrics, Values};
use crate::protocol::{Control, DIRECT_FLOW, Extension, FlowId, LinkId};
use crate::{Error, Message, Metric, Properties, Result, Select, State, Topology};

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
    /// What its peers know it by. While it is open, it changes only if it begins to serve.
    pub(crate) identity: Arc<str>,
    /// Its identity while it does not serve, which it goes on answering to.
    assigned_url: Arc<str>,
    pub(crate) properties: Properties,
    edition: Edition,
    link_timeout: Duration,
    /// The sum of its ticks. It stands still while this process does, which no peer is blamed for.
    now: Duration,
    /// How it opened, while it is open.
    pub(crate) role: Option<Role>,
    /// How many more peers it accepts. `usize::MAX` is no limit.
    pub(crate) quota: usize,
    pub(crate) is_listening: bool,
    pub(crate) accepted: usize,

    pub(crate) links: BTreeMap<LinkId, Link>,
    holds: Slab<Hold>,
    inbox: Inbox,
    /// The numbers of its last relayed frame, of its last probe, and of the last that has come back.
    last_number: u64,
    probed_number: u64,
    confirmed_number: u64,
    failures: Failures,
    /// Whether a call has had to wait for a receiver since the last tick.
    is_waiting: bool,
    /// The flows whose stalls it has passed on since the last tick.
    stalls_passed_on: HashSet<FlowId>,
    pub(crate) group: Group,
    mesh: Mesh,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) values: Values,
    /// A reader that was paused can go on.
    pub(crate) has_drained: bool,
}

impl Node {
    pub(crate) fn new(
        properties: Properties,
        edition: Edition,
        link_timeout: Duration,
        metrics: Arc<Metrics>,
    ) -> Self {
        let id = new_id();
        Self {
            id,
            identity: assigned_url(id),
            assigned_url: assigned_url(id),
            properties,
            edition,
            link_timeout,
            now: Duration::ZERO,
            role: None,
            quota: 0,
            is_listening: false,
            accepted: 0,
            links: BTreeMap::new(),
            holds: Slab::new(),
            inbox: Inbox::default(),
            last_number: 0,
            probed_number: 0,
            confirmed_number: 0,
            failures: Failures::new(),
            is_waiting: false,
            stalls_passed_on: HashSet::default(),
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

    /// Lets time pass.
    pub(crate) fn tick(&mut self, elapsed: Duration) {
        self.now += elapsed;
        self.close_gaps(2 * self.link_timeout);
        self.expire_in_group();
        self.watch_for_stalls(elapsed);
    }

    /// Opens it, if it is closed. A server is known by `url`.
    pub(crate) fn open(&mut self, role: Role, url: Option<&str>) {
        if self.role.is_none() {
            self.role = Some(role);
            self.identity = url.map_or_else(|| self.assigned_url.clone(), Into::into);
            self.fire(Metric::State, &State::Open.to_string().into(), false);
        } else if let Some(url) = url {
            self.rename(url);
        }
    }

    /// Goes by the URL that it has begun to serve, unless a peer of revision 0 would not follow.
    fn rename(&mut self, url: &str) {
        if self.identity != self.assigned_url || self.links.values().any(Link::is_legacy) {
            return;
        }
        self.identity = url.into();
        for link in self.links.values_mut() {
            link.tell(&Control::Renamed(self.identity.clone()));
        }
    }

    /// What a server that it connects to will know it by.
    pub(crate) fn future_identity(&self) -> Arc<str> {
        match self.role {
            Some(_) => self.identity.clone(),
            None => self.assigned_url.clone(),
        }
    }

    /// Whether `url` is one that it goes by, or has gone by since it opened.
    #[inline]
    pub(crate) fn is_called(&self, url: &str) -> bool {
        *self.future_identity() == *url || *self.assigned_url == *url
    }

    /// Whether one more link would break its topology.
    pub(crate) fn is_full(&self) -> bool {
        self.properties.topology == Topology::PointToPoint
            && self.edition == Edition::Rc5
            && !self.links.is_empty()
    }

    pub(crate) fn add_link(
        &mut self,
        id: LinkId,
        peer: Arc<str>,
        extension: Extension,
        is_accepted: bool,
    ) {
        let mut link = Link::new(peer.clone(), extension, self.last_number);
        if is_accepted {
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
        let Some(mut link) = self.links.remove(&id) else {
            return;
        };
        link.close_bundle();
        self.report_ended_link(&link, ending);
        let cause = match ending {
            Ending::Dropped(cause) => Some(cause),
            Ending::Goodbye => None,
        };
        // Members must hear of the loss before the release of their markers tells them that all is well.
        self.remove_member(&link.peer, cause);
        if !link.is_leaving {
            self.fire(Metric::Closed, &link.peer, cause.is_some());
        }
        for hold in link.into_holds() {
            self.release_hold(hold);
        }
        let still_serves = self.is_listening
            && (self.quota > 0 || self.properties.topology != Topology::PointToPoint);
        if self.links.is_empty() && !still_serves && self.edition == Edition::Rc5 {
            self.shut();
        }
    }

    /// Tells one peer, or all, goodbye. Their links end when they hang up.
    pub(crate) fn say_goodbye(&mut self, peer: Option<&str>) {
        let is_meant = |link: &Link| peer.is_none_or(|peer| link.leads_to(peer));
        let leaving = self.link_ids(|link| !link.is_leaving && is_meant(link));
        if self.properties.is_relayed() && !self.properties.is_lossy() {
            self.report_end_of_relaying(&leaving);
        }
        for id in leaving {
            if let Some(link) = self.links.get_mut(&id) {
                link.is_leaving = true;
                link.send_reports();
                link.tell(&Control::Goodbye);
            }
        }
    }

    /// Ends the links that were told goodbye, whether they have hung up or not.
    pub(crate) fn end_leaving_links(&mut self) {
        let ending = Ending::Dropped("it was closed before they arrived".into());
        for id in self.link_ids(|link| link.is_leaving) {
            self.end_link(id, &ending);
        }
    }

    fn link_ids(&self, is_wanted: impl Fn(&Link) -> bool) -> Vec<LinkId> {
        let wanted = self.links.iter().filter(|(_, link)| is_wanted(link));
        wanted.map(|(id, _)| *id).collect()
    }

    pub(crate) fn has_leaving_links(&self) -> bool {
        self.links.values().any(|link| link.is_leaving)
    }

    /// Closes it. What has arrived can still be read, and failures can still be reported.
    pub(crate) fn shut(&mut self) {
        if self.role.take().is_none() {
            return;
        }
        self.shut_mesh();
        self.shut_group();
        self.quota = 0;
        self.is_listening = false;
        self.id = new_id();
        self.assigned_url = assigned_url(self.id);
        self.last_number = 0;
        self.probed_number = 0;
        self.confirmed_number = 0;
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
        if let Some(hold) = hold {
            self.release_hold(hold);
        }
        Some(content)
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

    pub(crate) fn link_to(&self, peer: &str) -> Option<&Link> {
        let mut links = self.links.values();
        links.find(|link| link.leads_to(peer) && !link.is_leaving)
    }

    /// Whether it is the server of a PublishSubscriber group.
    #[inline]
    fn is_hub(&self) -> bool {
        self.properties.topology == Topology::PublishSubscriber && self.role == Some(Role::Server)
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

    #[inline]
    fn message_flow(&self) -> FlowId {
        match self.properties.is_relayed() {
            true => self.id,
            false => DIRECT_FLOW,
        }
    }

    #[inline]
    fn probe_flow(&self) -> FlowId {
        self.message_flow() + 1
    }

    #[inline]
    fn marker_flow(&self) -> FlowId {
        self.message_flow() + 2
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
            Some(Some(link)) => link.hold(cost),
            Some(None) => {}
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
    fn release_hold(&mut self, id: HoldId) {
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
