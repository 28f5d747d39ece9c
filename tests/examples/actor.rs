//! A publisher or subscriber for the history checker: `actor NAME FILE [LISTEN ADVERTISED-HOST]`.
//!
//! It appends what it sees to `FILE`. The name picks the role. No role has any code for faults:
//! that is the library's job.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sss_tests::history::{Change, Observation, ObservationFile, now};
use sss_tests::{Element, tag};
use sss_wire::server::{Listener, Server};
use sss_wire::*;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Error> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let name = &arguments[0];
    let observation_file = ObservationFile::open(Path::new(&arguments[1]));
    let client = Client::from_default_config()?.with_patience(Duration::MAX);
    match &arguments[2..] {
        [listen, host] if name.starts_with("library") => {
            subscribe_with_library(
                name,
                &observation_file,
                &client,
                listen.parse().unwrap(),
                host,
            )
            .await
        }
        [listen, host] => {
            subscribe_raw(
                name,
                observation_file.into(),
                &client,
                listen.parse().unwrap(),
                host,
            )
            .await
        }
        _ => tokio::try_join!(
            publish(name, &observation_file, &client),
            register(name, &observation_file, &client)
        )
        .map(drop),
    }
}

async fn publish(
    name: &str,
    observation_file: &ObservationFile,
    client: &Client,
) -> Result<(), Error> {
    loop {
        let kinds = ["odd", "even", "even", "odd"]
            .into_iter()
            .take(rand::random_range(1..=4))
            .enumerate();
        let events: Vec<Event> = kinds
            .map(|(index, kind)| Event::new(name, kind, format!("{name} {} {index}", now())))
            .collect();
        let changes = || {
            events
                .iter()
                .map(|event| Change::Event(event.data().into()))
        };
        for change in changes() {
            observation_file.write(Observation::Asked(change));
        }
        client.publish_all(&events).await?;
        for change in changes() {
            observation_file.write(Observation::Acknowledged(change));
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

async fn register(
    name: &str,
    observation_file: &ObservationFile,
    client: &Client,
) -> Result<(), Error> {
    loop {
        let id = format!("{name}-{}", now());
        let location = Location::new(&id, &id, 1, "basic")?;
        let follow_ups = [
            Change::Removal,
            Change::Subscription,
            Change::Down,
            Change::Mark,
            Change::Ownership,
        ];
        let follow_up = follow_ups[rand::random_range(0..follow_ups.len())];
        for change in [Change::Location(id.clone()), follow_up(id)] {
            observation_file.write(Observation::Asked(change.clone()));
            match ask_for(&change, location.clone(), client).await {
                Err(Error::OutcomeUnknown(_)) if matches!(change, Change::Removal(_)) => {}
                Err(error) => return Err(error),
                Ok(()) => observation_file.write(Observation::Acknowledged(change)),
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

async fn subscribe_with_library(
    name: &str,
    observation_file: &ObservationFile,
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
    observation_file.write(Observation::Started);
    while let Some(received) = events.next().await {
        observation_file.write(match received {
            Received::Event(event) => Observation::Received(event.data().into(), event.seq()),
            Received::Gap(gap) => Observation::Lost(gap.at_most.expect("the log is never reset")),
        });
    }
    Ok(())
}

/// Records every delivery as it is on the wire, repeats included.
async fn subscribe_raw(
    name: &str,
    observation_file: Arc<ObservationFile>,
    client: &Client,
    listen: SocketAddr,
    host: &str,
) -> Result<(), Error> {
    let recorder = observation_file.clone();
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
                recorder.write(if event.get("msg") == Some(Event::LOST) {
                    Observation::Lost(data.parse().unwrap())
                } else {
                    Observation::Received(data, seq)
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
    observation_file.write(Observation::Started);
    std::future::pending().await
}
