//! A component's listening side that records what it is sent, and answers as it is told.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sss_wire::Request;
use sss_wire::server::{Listener, Server};
use sss_wire::wire::Wires;

use crate::{Cluster, DIRECTORY, Element, RUNTIME, tag};

/// How a [`Subscriber`] treats a delivery.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Answer {
    /// Records it, and says `<event-ok/>`.
    #[default]
    Acknowledge,
    /// Says this, and records it only if that is an acknowledgement by the protocol.
    Say(&'static str),
    /// Records it, and acknowledges after this long for each event.
    After(Duration),
    /// Never answers.
    Silence,
}

/// A listener that events can be delivered to. It closes when it is dropped.
#[derive(Debug)]
pub struct Subscriber {
    /// The fields of its location.
    location: Vec<(&'static str, String)>,
    address: SocketAddr,
    state: Arc<Mutex<SubscriberState>>,
    _server: Server,
}

#[derive(Debug, Default)]
struct SubscriberState {
    answer: Answer,
    attempts: usize,
    deliveries: Vec<Element>,
}

impl Subscriber {
    /// Listens on `challenge`, and registers as `name`.
    pub fn start(cluster: &Cluster, name: &str) -> Self {
        let subscriber = Self::listen(cluster, name, "challenge");
        subscriber.register(cluster, &[]);
        subscriber
    }

    /// Listens on `wire`, and does not register.
    pub fn listen(cluster: &Cluster, name: &str, wire: &str) -> Self {
        Self::listen_at(cluster, name, wire, (cluster.client_host, 0).into())
    }

    /// Listens on `wire` at `address`, and does not register.
    pub fn listen_at(cluster: &Cluster, name: &str, wire: &str, address: SocketAddr) -> Self {
        let _runtime = RUNTIME.enter();
        let listener =
            Listener::bind(&Wires::new(cluster.config()), wire, address, &[name]).unwrap();
        let address = listener.address();
        let location = vec![
            ("component", name.into()),
            ("host", address.ip().to_string()),
            ("port", address.port().to_string()),
            ("protocol", wire.into()),
        ];
        let state = Arc::new(Mutex::new(SubscriberState::default()));
        let recorder = state.clone();
        let server = Server::start([listener], move |request: Request| {
            answer(recorder.clone(), request)
        });
        Self {
            location,
            address,
            state,
            _server: server,
        }
    }

    /// Where it listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Adds its location, with more fields.
    pub fn register(&self, cluster: &Cluster, more: &[(&str, &str)]) {
        cluster.ok(DIRECTORY, tag("add-location", &[], &self.location(more)));
    }

    /// Deletes its location.
    pub fn deregister(&self, cluster: &Cluster) {
        assert_eq!(
            cluster
                .ok(DIRECTORY, tag("del-location", &[], &self.location(&[])))
                .children
                .len(),
            1
        );
    }

    /// Sets how it answers from now on.
    pub fn answer(&self, answer: Answer) {
        self.state.lock().answer = answer;
    }

    /// How many deliveries have arrived, acknowledged or not.
    pub fn attempts(&self) -> usize {
        self.state.lock().attempts
    }

    /// The deliveries that it acknowledged.
    pub fn deliveries(&self) -> Vec<Element> {
        self.state.lock().deliveries.clone()
    }

    /// The events in them.
    pub fn events(&self) -> Vec<Element> {
        self.deliveries()
            .into_iter()
            .flat_map(|delivery| delivery.children)
            .collect()
    }

    /// The `data` of those events.
    pub fn data(&self) -> Vec<String> {
        self.state
            .lock()
            .deliveries
            .iter()
            .flat_map(|delivery| delivery.column("data"))
            .collect()
    }

    fn location(&self, more: &[(&str, &str)]) -> String {
        let own = self
            .location
            .iter()
            .map(|(name, value)| (*name, value.as_str()));
        tag(
            "location",
            &own.chain(more.iter().copied()).collect::<Vec<_>>(),
            "",
        )
    }
}

async fn answer(state: Arc<Mutex<SubscriberState>>, request: Request) -> &'static str {
    let mut delay = Duration::ZERO;
    let reply = {
        let mut state = state.lock();
        state.attempts += 1;
        let reply = match state.answer {
            Answer::Acknowledge | Answer::After(_) => Some("<event-ok/>"),
            Answer::Say(reply) => Some(reply),
            Answer::Silence => None,
        };
        if reply.is_some_and(is_acknowledgement) {
            let delivery = Element::parse(request.body());
            if let Answer::After(each) = state.answer {
                delay = each * delivery.children.len() as u32;
            }
            state.deliveries.push(delivery);
        }
        reply
    };
    let Some(reply) = reply else {
        request.interrupted().await;
        return "<error type='unavailable' msg='closed'/>";
    };
    if !delay.is_zero() {
        tokio::time::sleep(delay).await;
    }
    reply
}

fn is_acknowledgement(reply: &str) -> bool {
    roxmltree::Document::parse(reply)
        .is_ok_and(|reply| reply.root_element().tag_name().name() != "error")
}
