//! A publisher or subscriber for the history checker: `actor NAME DIARY [LISTEN ADVERTISED-HOST]`.
//!
//! The name picks the role. None of them has any code for faults: that is the library's job.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sss_tests::Element;
use sss_tests::history::{Change, Diary, Note, now};
use sss_wire::server::{Listener, Server};
use sss_wire::*;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (name, diary) = (&arguments[0], Diary::open(Path::new(&arguments[1])));
    let client = Client::from_default_config()?.with_patience(Duration::MAX);
    match &arguments[2..] {
        [listen, host] if name.starts_with("library") => {
            library(name, &diary, &client, listen.parse().unwrap(), host).await
        }
        [listen, host] => raw(name, diary.into(), &client, listen.parse().unwrap(), host).await,
        _ => tokio::try_join!(
            publish(name, &diary, &client),
            register(name, &diary, &client)
        )
        .map(drop),
    }
}

async fn publish(name: &str, diary: &Diary, client: &Client) -> Result<(), Error> {
    loop {
        let kinds = ["odd", "even", "even", "odd"]
            .into_iter()
            .take(rand::random_range(1..=4))
            .enumerate();
        let events: Vec<Event> = kinds
            .map(|(place, kind)| Event::new(name, kind, format!("{name} {} {place}", now())))
            .collect();
        let changes = || {
            events
                .iter()
                .map(|event| Change::Event(event.data().into()))
        };
        changes().for_each(|change| diary.write(Note::Asked(change)));
        client.publish_all(&events).await?;
        changes().for_each(|change| diary.write(Note::Acknowledged(change)));
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

async fn register(name: &str, diary: &Diary, client: &Client) -> Result<(), Error> {
    loop {
        let id = format!("{name} {}", now());
        let asked = |change: Change| {
            diary.write(Note::Asked(change.clone()));
            Note::Acknowledged(change)
        };
        let done = asked(Change::Location(id.clone()));
        client
            .add_locations(&[Location::new(&id, "localhost", 1, "basic")?])
            .await?;
        diary.write(done);

        if rand::random() {
            let done = asked(Change::Removal(id.clone()));
            match client
                .delete_locations(&[LocationFilter::all().component(&id)])
                .await
            {
                Err(Error::OutcomeUnknown(_)) => {}
                removed => removed.map(|_| diary.write(done))?,
            }
        } else {
            let done = asked(Change::Subscription(id.clone()));
            client
                .add_subscriptions(&[Subscription::new("silent", &EventFilter::all().data(&id))?])
                .await?;
            diary.write(done);
        }
        tokio::time::sleep(Duration::from_millis(40)).await;
    }
}

fn filters(name: &str) -> Vec<EventFilter> {
    ["odd", "even"]
        .into_iter()
        .take(if name.ends_with("odd") { 1 } else { 2 })
        .map(|kind| EventFilter::all().msg(kind))
        .collect()
}

async fn library(
    name: &str,
    diary: &Diary,
    client: &Client,
    listen: SocketAddr,
    host: &str,
) -> Result<(), Error> {
    let component = Component::builder(name)
        .client(client)
        .bind(listen)
        .host(host)
        .ttl(Duration::from_secs(1))
        .start()
        .await?;
    let mut events = component
        .subscribe("feed", &filters(name), Since::Now)
        .await?;
    diary.write(Note::Started);
    while let Some(received) = events.next().await {
        diary.write(match received {
            Received::Event(event) => Note::Received(event.data().into(), event.seq()),
            Received::Gap(gap) => Note::Lost(gap.at_most.expect("the log is never reset")),
        });
    }
    Ok(())
}

/// Notes every delivery as it is on the wire, repeats included.
async fn raw(
    name: &str,
    diary: Arc<Diary>,
    client: &Client,
    listen: SocketAddr,
    host: &str,
) -> Result<(), Error> {
    let notes = diary.clone();
    let _server = Server::start(
        [Listener::bind(
            client.wires(),
            "challenge",
            listen,
            &[name],
        )?],
        move |request: Request| {
            for event in Element::parse(request.body()).children {
                let (data, seq) = (
                    event.attributes["data"].clone(),
                    event.get("seq").map(|seq| seq.parse().unwrap()),
                );
                notes.write(if event.get("msg") == Some(Event::LOST) {
                    Note::Lost(data.parse().unwrap())
                } else {
                    Note::Received(data, seq)
                });
            }
            async { "<event-ok/>" }
        },
    );
    client
        .add_locations(&[Location::new(name, host, listen.port(), "challenge")?])
        .await?;
    for filter in filters(name) {
        let plain = Subscription::new(name, &filter)?;
        client
            .add_subscriptions(&[if name.ends_with("named") {
                plain.on_stream("feed")
            } else {
                plain
            }])
            .await?;
    }
    diary.write(Note::Started);
    std::future::pending().await
}
