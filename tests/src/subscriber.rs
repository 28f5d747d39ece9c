//! A component's listening side that records what it is sent, and answers as it is told.

use std::sync::Arc;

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
    /// Never answers.
    Silence,
}

/// A listener that events can be delivered to. It closes when it is dropped.
#[derive(Debug)]
pub struct Subscriber {
    /// The fields of its location.
    location: Vec<(&'static str, String)>,
    seen: Arc<Mutex<Seen>>,
    _server: Server,
}

#[derive(Debug, Default)]
struct Seen {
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
        let _runtime = RUNTIME.enter();
        let host = cluster.client_host;
        let listener = Listener::bind(
            &Wires::new(cluster.config()),
            wire,
            (host, 0).into(),
            &[name],
        )
        .unwrap();
        let port = listener.address().port().to_string();
        let location = vec![
            ("component", name.into()),
            ("host", host.to_string()),
            ("port", port),
            ("protocol", wire.into()),
        ];
        let seen = Arc::new(Mutex::new(Seen::default()));
        let recorder = seen.clone();
        let server = Server::start([listener], move |request: Request| {
            answer(recorder.clone(), request)
        });
        Self {
            location,
            seen,
            _server: server,
        }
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
        self.seen.lock().answer = answer;
    }

    /// How many deliveries have arrived, acknowledged or not.
    pub fn attempts(&self) -> usize {
        self.seen.lock().attempts
    }

    /// The deliveries that it acknowledged.
    pub fn deliveries(&self) -> Vec<Element> {
        self.seen.lock().deliveries.clone()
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
        self.seen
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

async fn answer(seen: Arc<Mutex<Seen>>, request: Request) -> &'static str {
    {
        let mut seen = seen.lock();
        seen.attempts += 1;
        let reply = match seen.answer {
            Answer::Acknowledge => Some("<event-ok/>"),
            Answer::Say(reply) => Some(reply),
            Answer::Silence => None,
        };
        if let Some(reply) = reply {
            if roxmltree::Document::parse(reply)
                .is_ok_and(|reply| reply.root_element().tag_name().name() != "error")
            {
                seen.deliveries.push(Element::parse(request.body()));
            }
            return reply;
        }
    }
    request.interrupted().await;
    "<error type='unavailable' msg='closed'/>"
}
