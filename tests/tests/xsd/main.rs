//! What the real programs say, checked against the XSD files by xmllint.

mod base;
mod configuration;
mod extensions;
mod requests;

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sss_tests::{Cluster, DIRECTORY, EVENTS, Element, eventually, tag};
use sss_wire::server::{Listener, Server};
use sss_wire::wire::Wires;
use sss_wire::{
    Client, Config, Event, EventFilter, Location, LocationField, LocationFilter, Paging, Request,
    Since, Subscription, SubscriptionFilter,
};
use tokio::runtime::Runtime;

/// What xmllint says against a document, if anything. A schema that does not compile fails the
/// test.
fn objection(schema: &str, document: &str) -> Option<String> {
    const INVALID: i32 = 3;
    let schema = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../schemas/xsd/{schema}.xsd"));
    let mut xmllint = Command::new("xmllint");
    xmllint
        .args(["--noout", "--nonet", "--schema"])
        .arg(schema)
        .arg("-")
        .stdin(Stdio::piped())
        .stderr(Stdio::piped());
    let mut child = xmllint.spawn().expect("xmllint is installed");
    let written = child.stdin.take().unwrap().write_all(document.as_bytes());
    let output = child.wait_with_output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(
        matches!(output.status.code(), Some(0 | INVALID)) && written.is_ok(),
        "{document}\n{said}"
    );
    (!output.status.success()).then_some(said)
}

#[track_caller]
fn assert_valid(schema: &str, document: &str) {
    assert_eq!(objection(schema, document), None, "{document}");
}

#[track_caller]
fn assert_invalid(schema: &str, document: &str, naming: &str) {
    let objection = objection(schema, document);
    assert!(
        objection.as_ref().is_some_and(|said| said.contains(naming)),
        "{document}: {objection:?} lacks {naming}"
    );
}

fn schema(level: &str, daemon: &str, direction: &str) -> String {
    format!(
        "{level}/{}-{direction}",
        daemon.trim_start_matches("service-")
    )
}

/// A base message is valid under the extended schema too.
#[track_caller]
fn assert_base(daemon: &str, direction: &str, message: &str) {
    assert_valid(&schema("base", daemon, direction), message);
    assert_valid(&schema("extended", daemon, direction), message);
}

/// Checks that a message is valid, and that the base schema refuses it for `extension`.
#[track_caller]
fn assert_extended(daemon: &str, direction: &str, message: &str, extension: &str) {
    assert_valid(&schema("extended", daemon, direction), message);
    assert_invalid(
        &schema("base", daemon, direction),
        message,
        &format!("'{extension}'"),
    );
}

fn ask(cluster: &Cluster, daemon: &str, request: &str) -> String {
    let mut link = cluster.link(daemon);
    link.send(request).unwrap();
    String::from_utf8(link.receive().unwrap()).unwrap()
}

/// A component that keeps the text of all that it is sent.
struct Recorder {
    location: Location,
    messages: Arc<Mutex<Vec<String>>>,
    _server: Server,
}

impl Recorder {
    /// One named after a daemon passes requests on to it. Any other acknowledges them.
    fn start(cluster: &Cluster, runtime: &Runtime, name: &'static str) -> Self {
        let _runtime = runtime.enter();
        let listener = Listener::bind(
            &Wires::new(cluster.config()),
            "basic",
            ([127, 0, 0, 1], 0).into(),
            &[name],
        )
        .unwrap();
        let location =
            Location::new(name, "127.0.0.1", listener.address().port(), "basic").unwrap();
        let messages = Arc::new(Mutex::new(Vec::new()));
        let record = messages.clone();
        let client = cluster.client();
        let server = Server::start([listener], move |request: Request| {
            record
                .lock()
                .push(String::from_utf8(request.body().to_vec()).unwrap());
            let client = client.clone();
            async move {
                match name {
                    DIRECTORY | EVENTS => client.call(name, request.body()).await.unwrap(),
                    _ => "<event-ok/>".into(),
                }
            }
        });
        Self {
            location,
            messages,
            _server: server,
        }
    }

    /// Registers, and subscribes to everything with these attributes.
    fn subscribe(&self, cluster: &Cluster, more: &[(&str, &str)]) {
        cluster.ok(DIRECTORY, tag("add-location", &[], &self.location.to_xml()));
        let everything = [
            ("component", "*"),
            ("msg", "*"),
            ("data", "*"),
            ("notify", self.location.component()),
        ];
        cluster.ok(
            EVENTS,
            tag(
                "add-subscription",
                &[],
                &tag("subscription", &[&everything, more].concat(), ""),
            ),
        );
    }

    /// All its messages, once each of `texts` has been in one.
    fn messages_with(&self, texts: &[&str]) -> Vec<String> {
        for text in texts {
            eventually(text, || {
                self.messages
                    .lock()
                    .iter()
                    .any(|message| message.contains(text))
            });
        }
        self.messages.lock().clone()
    }
}

/// Stores a lease, meta, a body and a glob on a named stream, for `listener`.
fn use_every_extension(cluster: &Cluster, listener: &Recorder) {
    listener.subscribe(
        cluster,
        &[("stream", "all"), ("since", "start"), ("syntax", "glob")],
    );
    let leased = "<location component='leased' host='h' port='1' ttl='3600' meta='&lt;m&gt;' sversion='2' tier='x'/>";
    cluster.ok(DIRECTORY, tag("add-location", &[], leased));
    let event =
        "<event><component>rich</component><msg>m</msg><data>d</data><body>text</body></event>";
    cluster.ok(
        EVENTS,
        tag("add-event", &[("producer", "p"), ("batch", "1")], event),
    );
    listener.messages_with(&["rich", "leased"]);
}
