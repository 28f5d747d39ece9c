//! Opening and closing the node, and adding and ending its links.

use std::sync::Arc;

use super::{Edition, Link, Node, Role};
use crate::protocol::flow::endpoint_id;
use crate::protocol::{Control, Extension, LinkId};
use crate::url::assigned_url;
use crate::{Metric, State, Topology};

/// How a link ended.
pub(crate) enum Ending {
    /// The peer said goodbye.
    Goodbye,
    /// This endpoint gave the link up, for the given reason.
    Dropped(String),
}

impl Node {
    /// Opens the node if it is closed. `served_url` is the URL that it serves, if any.
    pub(crate) fn open(&mut self, role: Role, served_url: Option<&str>) {
        if self.role.is_none() {
            self.role = Some(role);
            self.url = served_url.map_or_else(|| self.assigned_url.clone(), Into::into);
            self.fire(Metric::State, &State::Open.to_string().into());
        } else if let Some(url) = served_url {
            self.rename(url);
        }
    }

    /// Switches to the URL that the node has begun to serve. The old URL stays if any peer speaks
    /// revision 0, which cannot be told of the change.
    fn rename(&mut self, url: &str) {
        if self.url != self.assigned_url || self.has_legacy_peer() {
            return;
        }
        self.url = url.into();
        for link in self.links.values_mut() {
            link.send_control(&Control::Renamed(self.url.clone()));
        }
    }

    /// Closes the node. The inbox can still be read, and failures can still be reported.
    pub(crate) fn close(&mut self) {
        if self.role.is_none() {
            return;
        }
        self.role = None;
        self.close_mesh();
        self.close_group();
        self.quota = 0;
        self.is_listening = false;
        self.id = endpoint_id(rand::random());
        self.assigned_url = assigned_url(self.id);
        self.last_number = 0;
        self.probed_number = 0;
        self.confirmed_number = 0;
        self.fire(Metric::State, &State::Closed.to_string().into());
    }

    /// Whether the topology forbids another link.
    pub(crate) fn is_full(&self) -> bool {
        self.properties.topology == Topology::PointToPoint
            && self.edition == Edition::Rc5
            && !self.links.is_empty()
    }

    /// Adds a link. `own_side` is `Server` if this endpoint accepted the connection.
    pub(crate) fn add_link(
        &mut self,
        id: LinkId,
        peer: Arc<str>,
        extension: Extension,
        own_side: Role,
    ) {
        let mut link = Link::new(peer.clone(), extension, self.last_number);
        if own_side == Role::Server {
            self.accepted += 1;
            self.announce_member(&mut link);
            self.fire(Metric::Connect, &peer);
        }
        self.links.insert(id, link);
    }

    /// Fires `Connect` for a peer whose link `serve_once` has given to a child endpoint.
    pub(crate) fn note_child_connected(&mut self, peer: &Arc<str>) {
        self.fire(Metric::Connect, peer);
    }

    /// Removes a link and reports what is lost with it. The node closes if this was its last link
    /// and it accepts no more.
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
        // Members must hear of the loss before the release of their markers signals success.
        self.remove_member(&link.peer, cause);
        if !link.is_leaving {
            self.metric_values.set(Metric::Closed, &link.peer);
            self.metrics
                .fire(Metric::Closed, &link.peer, cause.is_some(), 1);
        }
        for hold in link.into_holds() {
            self.release_hold(hold);
        }
        let still_serves = self.is_listening
            && (self.quota > 0 || self.properties.topology != Topology::PointToPoint);
        if self.links.is_empty() && !still_serves && self.edition == Edition::Rc5 {
            self.close();
        }
    }

    /// Says goodbye to `peer`, or with `None` to all peers. Each link ends when its peer hangs up.
    pub(crate) fn say_goodbye(&mut self, peer: Option<&str>) {
        let is_selected = |link: &Link| peer.is_none_or(|peer| link.leads_to(peer));
        let leaving = self.link_ids(|link| !link.is_leaving && is_selected(link));
        if self.properties.is_relayed() && !self.properties.is_lossy() {
            self.report_end_of_relaying(&leaving);
        }
        for id in leaving {
            if let Some(link) = self.links.get_mut(&id) {
                link.is_leaving = true;
                link.send_reports();
                link.send_control(&Control::Goodbye);
            }
        }
    }

    /// Whether any peer has been told goodbye and has not hung up yet.
    pub(crate) fn has_leaving_links(&self) -> bool {
        self.links.values().any(|link| link.is_leaving)
    }

    /// Ends the links whose peers have been told goodbye and have not hung up.
    pub(crate) fn end_leaving_links(&mut self) {
        let ending = Ending::Dropped("it was closed before they arrived".into());
        for id in self.link_ids(|link| link.is_leaving) {
            self.end_link(id, &ending);
        }
    }
}
