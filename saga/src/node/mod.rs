//! The state machine of an endpoint, which makes all of its decisions.
//!
//! A [`Node`] does no I/O and reads no clock. The transports hand it frames through
//! [`Node::receive`] and take frames from its [`Link`]s, the application's calls send and receive,
//! and a timer calls [`Node::tick`]. All of them reach it through the lock in [`crate::shared`].
//!
//! A *lossy* endpoint may drop messages so that its sender never waits. On any other endpoint the
//! node keeps three promises, which `simulation` checks:
//!
//! - Each message reaches each of its receivers, or by the time that the sender's next probe comes
//!   back, the sender has been told which receiver it missed (`losses`).
//! - A receiver gets an error at each gap (`inbox`).
//! - No call waits forever for a dead peer, or for a peer that reads nothing while others wait
//!   (`stalls`).
//!
//! The methods of `Node` are spread over the child modules by topic. Start with `sending` and
//! `receiving`, then read `link` and `holds` for flow control. `group` adds PublishSubscriber, and
//! `mesh` adds PeerToPeer.

mod group;
mod holds;
mod inbox;
mod lifecycle;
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

pub(crate) use lifecycle::Ending;
pub(crate) use link::{Link, WINDOW};
pub(crate) use losses::MAX_PEERS_IN_TEXT;
pub(crate) use receiving::Arrival;
pub(crate) use sending::{Outgoing, Signer, Stamped};

use self::group::Group;
use self::holds::Hold;
use self::inbox::{CallId, Inbox};
use self::losses::Failures;
use self::mesh::Mesh;
use crate::metrics::{MetricValues, Metrics};
use crate::protocol::LinkId;
use crate::protocol::flow::{DIRECT_FLOW, FlowId, endpoint_id, marker_flow_of, probe_flow_of};
use crate::url::assigned_url;
use crate::{Error, Message, Metric, Properties, Result, Select, State, Topology};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Server,
    Client,
}

/// The version of the specification that an endpoint follows.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Edition {
    #[default]
    Rc5,
    /// In the 2007 drafts PointToPoint may have many links, and an endpoint stays open without any.
    Of2007,
}

pub(crate) struct Node {
    /// A random id, which changes each time the node closes. A background task compares it with the
    /// id that it started under, to notice that it is out of date.
    pub(crate) id: u64,
    /// The URL by which peers know this endpoint. While the node is open, the URL changes only if
    /// the node begins to serve.
    pub(crate) url: Arc<str>,
    /// The `saga://ID` URL that is used while the node does not serve. It stays valid afterwards.
    assigned_url: Arc<str>,
    pub(crate) properties: Properties,
    edition: Edition,
    link_timeout: Duration,
    /// The sum of all ticks. It stands still while this process is stopped, so that no peer is
    /// blamed for the pause.
    now: Duration,
    /// Whether the node opened by serving or by connecting, or `None` while it is closed.
    pub(crate) role: Option<Role>,
    /// How many more peers may connect. `usize::MAX` means no limit.
    pub(crate) quota: usize,
    pub(crate) is_listening: bool,
    /// How many peers have ever been accepted.
    pub(crate) accepted: usize,

    pub(crate) links: BTreeMap<LinkId, Link>,
    holds: Slab<Hold>,
    inbox: Inbox,
    /// The sequence number of the last frame that this endpoint sent. Only relayed topologies
    /// number their frames.
    last_number: u64,
    /// The sequence number of the last probe that was sent.
    probed_number: u64,
    /// The sequence number of the last probe that has come back.
    confirmed_number: u64,
    failures: Failures,
    /// Whether a call has had to wait for a receiver since the last tick.
    is_waiting: bool,
    /// The flows whose stalls have been relayed since the last tick.
    relayed_stalls: HashSet<FlowId>,
    pub(crate) group: Group,
    mesh: Mesh,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) metric_values: MetricValues,
    /// Set when a release may let a paused reader continue. `Shared::wait` then wakes the readers.
    pub(crate) has_drained: bool,
}

impl Node {
    pub(crate) fn new(
        properties: Properties,
        edition: Edition,
        link_timeout: Duration,
        metrics: Arc<Metrics>,
    ) -> Self {
        let id = endpoint_id(rand::random());
        Self {
            id,
            url: assigned_url(id),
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
            relayed_stalls: HashSet::default(),
            group: Group::default(),
            mesh: Mesh::default(),
            metrics,
            metric_values: MetricValues::new(),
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
        match self.role {
            Some(_) => Ok(()),
            None => Err(Error::incorrect_state(
                "the endpoint is Closed; call serve or connect first",
            )),
        }
    }

    /// Advances the node's clock, and handles whatever has timed out.
    pub(crate) fn tick(&mut self, elapsed: Duration) {
        self.now += elapsed;
        self.close_gaps(2 * self.link_timeout);
        self.expire_in_group();
        self.watch_for_stalls(elapsed);
    }

    /// The URL to give to a server when connecting to it.
    pub(crate) fn url_for_peers(&self) -> Arc<str> {
        match self.role {
            Some(_) => self.url.clone(),
            None => self.assigned_url.clone(),
        }
    }

    /// Whether `url` is this endpoint's current URL or its assigned one.
    #[inline]
    pub(crate) fn is_own_url(&self, url: &str) -> bool {
        *self.url_for_peers() == *url || *self.assigned_url == *url
    }

    fn link_ids(&self, is_wanted: impl Fn(&Link) -> bool) -> Vec<LinkId> {
        let wanted = self.links.iter().filter(|(_, link)| is_wanted(link));
        wanted.map(|(id, _)| *id).collect()
    }

    pub(crate) fn discard_inbox(&mut self) {
        self.inbox.clear();
        self.holds.clear();
        self.group.held_from_events = 0;
    }

    /// Numbers a call to `test` or `recv`, as the call begins.
    pub(crate) fn begin_call(&mut self) -> CallId {
        self.inbox.begin_call()
    }

    /// Reserves the next message and returns its size, or returns `None` if the caller must wait.
    pub(crate) fn test(&mut self, select: Select<'_>, call: CallId) -> Option<Result<usize>> {
        self.inbox
            .reserve(select, call)
            .or_else(|| self.check_open().err().map(Err))
    }

    /// Takes the next message, or returns `None` if the caller must wait.
    #[inline]
    pub(crate) fn recv(&mut self, select: Select<'_>, call: CallId) -> Option<Result<Message>> {
        let Some((content, hold)) = self.inbox.take(select, call) else {
            return self.check_open().err().map(Err);
        };
        if let Some(hold) = hold {
            self.release_hold(hold);
        }
        Some(content)
    }

    /// The URLs of the directly linked peers, and of the other members of the group.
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

    /// The link to `peer`, unless there is none or it is leaving.
    pub(crate) fn link_to(&self, peer: &str) -> Option<&Link> {
        let mut links = self.links.values();
        links.find(|link| link.leads_to(peer) && !link.is_leaving)
    }

    fn has_legacy_peer(&self) -> bool {
        self.links.values().any(Link::is_legacy)
    }

    /// Whether this is the server of a PublishSubscriber group.
    #[inline]
    fn is_group_server(&self) -> bool {
        self.properties.topology == Topology::PublishSubscriber && self.role == Some(Role::Server)
    }

    /// Whether the linked peers forward this endpoint's messages.
    fn peers_relay(&self) -> bool {
        match self.properties.topology {
            Topology::PublishSubscriber => self.role == Some(Role::Client),
            topology => topology == Topology::PeerToPeer,
        }
    }

    /// Whether short messages are bundled. They are not where a relay needs the origin of each, or
    /// where a lossy link drops them one by one.
    #[inline]
    fn uses_bundles(&self) -> bool {
        !self.properties.is_relayed() && !self.properties.is_lossy()
    }

    #[inline]
    fn message_flow(&self) -> FlowId {
        if self.properties.is_relayed() {
            self.id
        } else {
            DIRECT_FLOW
        }
    }

    #[inline]
    fn probe_flow(&self) -> FlowId {
        probe_flow_of(self.message_flow())
    }

    #[inline]
    fn marker_flow(&self) -> FlowId {
        marker_flow_of(self.message_flow())
    }

    #[inline]
    fn fire(&mut self, metric: Metric, value: &Arc<str>) {
        self.fire_times(metric, value, 1);
    }

    #[inline]
    fn fire_times(&mut self, metric: Metric, value: &Arc<str>, times: usize) {
        self.metric_values.set(metric, value);
        self.metrics.fire(metric, value, false, times);
    }
}
