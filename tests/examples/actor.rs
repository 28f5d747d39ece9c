//! A publisher or subscriber for the history checker: `actor NAME DIARY [LISTEN ADVERTISED-HOST]`.
//!
//! The name picks the role. None of them has any code for faults: that is the library's job.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sss_tests::history::{Change, Diary, Note, now};
use sss_tests::{Element, tag};
use sss_wire::server::{Listener, Server};
use sss_wire::*;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let name = &arguments[0];
    let diary = Diary::open(Path::new(&arguments[1]));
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
        let id = format!("{name}-{}", now());
        let location = Location::new(&id, &id, 1, "basic")?;
        let sequels = [
            Change::Removal,
            Change::Subscription,
            Change::Down,
            Change::Mark,
            Change::Ownership,
        ];
        let sequel = sequels[rand::random_range(0..sequels.len())];
        for change in [Change::Location(id.clone()), sequel(id)] {
            diary.write(Note::Asked(change.clone()));
            match ask_for(&change, location.clone(), client).await {
                Err(Error::OutcomeUnknown(_)) if matches!(change, Change::Removal(_)) => {}
                outcome => outcome.map(|()| diary.write(Note::Acknowledged(change)))?,
            }
        }
        tokio::time::sleep(Duration::from_millis(40)).await;
    }
}

async fn ask_for(change: &Change, location: Location, client: &Client) -> Result<(), Error> {
    match change {
        Change::Location(_) => client.add_locations(&[location]).await,
        Change::Removal(id) => {
            let filter = LocationFilter::all().component(id);
            client.delete_locations(&[filter]).await.map(drop)
        }
        Change::Subscription(id) => {
            let subscription = Subscription::new("silent", &EventFilter::all().data(id))?;
            client.add_subscriptions(&[subscription]).await
        }
        Change::Down(_) => {
            client
                .add_locations(&[location.with_down(Some("ill"))?])
                .await
        }
        Change::Mark(id) => client
            .add_maintenance(&[Maintenance::new(id, "fans")?])
            .await
            .map(drop),
        Change::Ownership(id) => {
            let leased = location.with_ttl(Duration::from_secs(86_400))?.to_xml();
            let request = tag(
                "add-location",
                &[("exclusive", "true"), ("owner", id)],
                &leased,
            );
            client.add_written_locations(&request).await
        }
        Change::Event(_) => unreachable!("events have a loop of their own"),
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
                let data = event.attributes["data"].clone();
                let seq = event.get("seq").map(|seq| seq.parse().unwrap());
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
