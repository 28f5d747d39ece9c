//! Components on the `basic` wire that follow a script and record what they are sent.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use socket2::{Domain, Socket, Type};
use sss_wire::{Client, Location, LocationField, SERVICE_DIRECTORY};
use tokio::sync::watch;

use crate::support::{Case, Raw, Site, location, within};

pub(super) const UNAVAILABLE: &str = r#"<error type="unavailable" msg="busy"/>"#;

/// What a mock does with a request.
#[derive(Clone)]
pub(super) enum Action {
    Say(String),
    SayAndClose(&'static str),
    /// Answers, and closes only when it is sent more, as a close that is still on its way would
    /// look.
    SayAndLinger(&'static str),
    Close,
    Hang,
}

pub(super) fn say(reply: &str) -> Action {
    Action::Say(reply.into())
}

pub(super) fn listing(locations: &[&Location]) -> Action {
    Action::Say(format!(
        "<locations>{}</locations>",
        String::from_iter(locations.iter().map(|at| at.to_xml()))
    ))
}

pub(super) struct Mock {
    pub(super) location: Location,
    requests: watch::Receiver<Vec<String>>,
    connections: Arc<AtomicUsize>,
}

impl Mock {
    /// Follows `script` with one action for each request, and then repeats the last.
    pub(super) async fn start(component: &str, tier: u32, script: &[Action]) -> Self {
        let (record, requests) = watch::channel(Vec::new());
        let connections = Arc::new(AtomicUsize::new(0));
        let script = Arc::<[Action]>::from(script);
        let counter = connections.clone();
        let location = Raw::mock(Case::Basic, component, move |raw| {
            counter.fetch_add(1, Relaxed);
            follow(raw, script.clone(), record.clone())
        });
        Self {
            location: location
                .await
                .with(LocationField::Tier, &tier.to_string())
                .unwrap(),
            requests,
            connections,
        }
    }

    pub(super) async fn directory(script: &[Action]) -> Self {
        Self::start(SERVICE_DIRECTORY, 1, script).await
    }

    pub(super) fn requests(&self) -> Vec<String> {
        self.requests.borrow().clone()
    }

    pub(super) async fn wait_for_requests(&self, count: usize) {
        within(
            self.requests
                .clone()
                .wait_for(|requests| requests.len() >= count),
        )
        .await
        .unwrap();
    }

    pub(super) fn connections(&self) -> usize {
        self.connections.load(Relaxed)
    }
}

async fn follow(mut raw: Raw, script: Arc<[Action]>, record: watch::Sender<Vec<String>>) {
    while raw.has_more().await {
        let request = String::from_utf8(raw.receive().await).unwrap();
        record.send_modify(|requests| requests.push(request));
        let step = record.borrow().len().min(script.len()) - 1;
        match &script[step] {
            Action::Say(reply) => raw.send(reply).await,
            Action::SayAndClose(reply) => {
                raw.send(reply).await;
                return;
            }
            Action::SayAndLinger(reply) => {
                raw.send(reply).await;
                raw.has_more().await;
                return;
            }
            Action::Close => return,
            Action::Hang => std::future::pending().await,
        }
    }
}

/// A location that refuses connections. Its port is bound, so no other test can take it.
pub(super) struct Down {
    pub(super) location: Location,
    _port: Socket,
}

impl Down {
    pub(super) fn new(component: &str) -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket
            .bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into())
            .unwrap();
        let port = socket.local_addr().unwrap().as_socket().unwrap().port();
        Self {
            location: location(component, "basic", port),
            _port: socket,
        }
    }
}

/// A client that has these static locations.
pub(super) fn client(locations: &[&Location]) -> Client {
    Site::new(Case::Basic).client(&locations.iter().copied().cloned().collect::<Vec<_>>())
}
