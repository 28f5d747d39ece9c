//! What the drafts of 2007 have, and RC5 does not.

use std::time::Duration;

use saga_message::v2007::{Endpoint, Metric, Options, Reliability, State, Topology};

use crate::support::{
    self, DEADLINE, ErrorKind, KillableEndpoint, MIB, Message, PointToPoint, SHORT_LINK_TIMEOUT,
    Testbed, Timeout, assert_fails, until, within,
};

on_back_ends!([sss, tcp, udp]:
    an_endpoint_is_new_then_open_then_closed_for_good,
    point_to_point_has_many_links_and_only_the_bus_relays,
    a_dropped_peer_fires_one_metric_more,
);
on_back_ends!([sss, tcp]: send_gives_up_at_its_timeout);

fn endpoint(testbed: &Testbed, topology: Topology) -> Endpoint {
    let url = testbed.endpoint(PointToPoint).build().unwrap().url();
    let is_reliable = testbed.scheme != "udp";
    let reliability = if is_reliable {
        Reliability::Reliable
    } else {
        Reliability::Unreliable
    };
    let mut options = Options::default();
    options.session = testbed.session.clone();
    options.url = url;
    options.topology = topology;
    options.reliability = reliability;
    options.ordered = is_reliable;
    options.verified = true;
    options.link_timeout = SHORT_LINK_TIMEOUT;
    Endpoint::new(options).unwrap()
}

async fn serving(testbed: &Testbed, topology: Topology) -> Endpoint {
    let server = endpoint(testbed, topology);
    let clone = server.clone();
    tokio::spawn(async move { clone.serve(None).await });
    until(|| server.url().is_ok()).await;
    server
}

async fn connected(testbed: &Testbed, topology: Topology, server: &Endpoint) -> Endpoint {
    let client = endpoint(testbed, topology);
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

async fn an_endpoint_is_new_then_open_then_closed_for_good(testbed: &Testbed) {
    let server = serving(testbed, Topology::PointToPoint).await;
    let client = endpoint(testbed, Topology::PointToPoint);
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

async fn point_to_point_has_many_links_and_only_the_bus_relays(testbed: &Testbed) {
    for (topology, expected) in [
        (Topology::PointToPoint, "from the server"),
        (Topology::MessageBus, "from a client"),
    ] {
        let server = serving(testbed, topology).await;
        let first = connected(testbed, topology, &server).await;
        let second = connected(testbed, topology, &server).await;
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

async fn a_dropped_peer_fires_one_metric_more(testbed: &Testbed) {
    let server = serving(testbed, Topology::PointToPoint).await;
    let (fired, mut firings) = tokio::sync::mpsc::unbounded_channel();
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
    support::connected(&testbed.endpoint(PointToPoint), &server.url().unwrap())
        .await
        .close()
        .await
        .unwrap();
    until(|| server.receivers().unwrap().is_empty()).await;
    drop(
        KillableEndpoint::start(testbed, &testbed.endpoint(PointToPoint), server.url().ok()).await,
    );
    for expected in [
        [Metric::RemoteConnect, Metric::RemoteDisconnect].repeat(2),
        vec![Metric::RemoteDropped],
    ]
    .concat()
    {
        assert_eq!(firings.recv().await, Some(expected));
    }
}

async fn send_gives_up_at_its_timeout(testbed: &Testbed) {
    let server = serving(testbed, Topology::PointToPoint).await;
    let client = connected(testbed, Topology::PointToPoint, &server).await;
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
