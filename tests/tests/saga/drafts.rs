//! What the drafts of 2007 have, and RC5 does not.

use std::time::Duration;

use saga_message::v2007::{Endpoint, Metric, Options, Reliability, State, Topology};

use crate::support::{
    self, DEADLINE, ErrorKind, MIB, Message, Mortal, PointToPoint, SHORT, Site, Timeout,
    assert_fails, until, within,
};

on_back_ends!([sss, tcp, udp]:
    an_endpoint_is_new_then_open_then_closed_for_good,
    point_to_point_has_many_links_and_only_the_bus_relays,
    a_dropped_peer_fires_one_metric_more,
);
on_back_ends!([sss, tcp]: send_gives_up_at_its_timeout);

fn endpoint(site: &Site, topology: Topology) -> Endpoint {
    let url = site.endpoint(PointToPoint).build().unwrap().url();
    let is_reliable = site.scheme != "udp";
    let reliability = if is_reliable {
        Reliability::Reliable
    } else {
        Reliability::Unreliable
    };
    let mut options = Options::default();
    options.session = site.session.clone();
    options.url = url;
    options.topology = topology;
    options.reliability = reliability;
    options.ordered = is_reliable;
    options.verified = true;
    options.link_timeout = SHORT;
    Endpoint::new(options).unwrap()
}

async fn serving(site: &Site, topology: Topology) -> Endpoint {
    let server = endpoint(site, topology);
    let clone = server.clone();
    tokio::spawn(async move { clone.serve(None).await });
    until(|| server.url().is_ok()).await;
    server
}

async fn connected(site: &Site, topology: Topology, server: &Endpoint) -> Endpoint {
    let client = endpoint(site, topology);
    client
        .connect(DEADLINE, &server.url().unwrap())
        .await
        .unwrap();
    client
}

async fn text(endpoint: &Endpoint) -> String {
    let mut message = Message::default();
    endpoint.recv(DEADLINE, &mut message).await.unwrap();
    String::from_utf8_lossy(message.data()).into()
}

async fn an_endpoint_is_new_then_open_then_closed_for_good(site: &Site) {
    let server = serving(site, Topology::PointToPoint).await;
    let client = endpoint(site, Topology::PointToPoint);
    let url = server.url().unwrap();
    assert_fails(client.close().await, ErrorKind::IncorrectState, "New");
    client.connect(DEADLINE, &url).await.unwrap();
    server.close().await.unwrap();
    until(|| client.receivers().unwrap().is_empty()).await;
    assert_eq!(
        (client.state(), server.state()),
        (State::Open, State::Closed)
    );
    assert_fails(
        server.serve(None).await,
        ErrorKind::IncorrectState,
        "for good",
    );
    assert_fails(
        server.connect(DEADLINE, &url).await,
        ErrorKind::IncorrectState,
        "for good",
    );
}

async fn point_to_point_has_many_links_and_only_the_bus_relays(site: &Site) {
    for (topology, expected) in [
        (Topology::PointToPoint, "from the server"),
        (Topology::MessageBus, "from a client"),
    ] {
        let server = serving(site, topology).await;
        let first = connected(site, topology, &server).await;
        let second = connected(site, topology, &server).await;
        first.send(Timeout::Forever, "from a client").await.unwrap();
        assert_eq!(text(&server).await, "from a client");
        server
            .send(Timeout::Forever, "from the server")
            .await
            .unwrap();
        assert_eq!(
            [text(&first).await, text(&second).await],
            ["from the server", expected]
        );
    }
}

async fn a_dropped_peer_fires_one_metric_more(site: &Site) {
    let (server, (fired, mut firings)) = (
        serving(site, Topology::PointToPoint).await,
        tokio::sync::mpsc::unbounded_channel(),
    );
    for metric in [
        Metric::RemoteConnect,
        Metric::RemoteDisconnect,
        Metric::RemoteDropped,
    ] {
        let fired = fired.clone();
        server
            .add_callback(metric, move |_| Ok(fired.send(metric).is_ok()))
            .unwrap();
    }
    support::connected(&site.endpoint(PointToPoint), &server.url().unwrap())
        .await
        .close()
        .await
        .unwrap();
    until(|| server.receivers().unwrap().is_empty()).await;
    drop(Mortal::start(site, &site.endpoint(PointToPoint), server.url().ok()).await);
    for expected in [
        [Metric::RemoteConnect, Metric::RemoteDisconnect].repeat(2),
        vec![Metric::RemoteDropped],
    ]
    .concat()
    {
        assert_eq!(firings.recv().await, Some(expected));
    }
}

async fn send_gives_up_at_its_timeout(site: &Site) {
    let server = serving(site, Topology::PointToPoint).await;
    let client = connected(site, Topology::PointToPoint, &server).await;
    client
        .send(Timeout::Forever, vec![b'x'; 16 * MIB])
        .await
        .unwrap();
    let late = client.send(Duration::from_millis(50), "not sent").await;
    assert_eq!(late.as_ref().unwrap_err().peers().len(), 1);
    assert_fails(late, ErrorKind::Timeout, "too far behind");
    assert_eq!(text(&server).await.len(), 16 * MIB);
    client.send(Timeout::Forever, "sent").await.unwrap();
    assert_eq!(text(&server).await, "sent");
    client.close_within(Timeout::Forever).await.unwrap();
    assert_eq!(client.state(), State::Closed);
}
