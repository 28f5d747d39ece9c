//! Serving, connecting and closing.

use std::time::Duration;

use crate::support::*;

on_back_ends!([sss, tcp, udp]:
    every_back_end_must_behave_as_specified,
    connect_must_fail_if_the_properties_differ,
    attributes_must_show_the_properties_in_use_and_must_stay_constant,
    a_closed_endpoint_refuses_calls_and_can_open_again,
    the_quota_outlives_its_timeout_and_later_calls_add_to_it,
    serve_once_gives_each_peer_an_endpoint_of_its_own,
    what_has_arrived_can_be_read_after_the_peer_has_closed,
    closing_one_link_leaves_the_others,
    dropping_an_endpoint_closes_it,
);

async fn every_back_end_must_behave_as_specified(testbed: &Testbed) {
    for topology in TOPOLOGIES {
        let (server, [client]) = star(&testbed.endpoint(topology)).await;
        assert_eq!(
            (server.receivers().unwrap(), client.receivers().unwrap()),
            (vec![client.url()], vec![server.url()])
        );
        for (sender, receiver) in [(&client, &server), (&server, &client)] {
            transfer(sender, receiver, &[0, 1, 4096, 4097, 100_000]).await;
        }
        server.close().await.unwrap();
        until(|| client.state() == State::Closed).await;
    }
}

async fn connect_must_fail_if_the_properties_differ(testbed: &Testbed) {
    let builder = testbed.endpoint(Multicast);
    let server = serving(&builder).await;
    let mut others = vec![
        ("topology", builder.clone().topology(PointToPoint)),
        (
            "correctness",
            builder.clone().correctness(Correctness::Unverified),
        ),
    ];
    if testbed.scheme != "udp" {
        others.push((
            "reliability",
            builder.clone().reliability(Reliability::SemiReliable),
        ));
        others.push((
            "atomicity",
            builder.clone().atomicity(Atomicity::AtLeastOnce),
        ));
        others.push(("ordering", builder.clone().ordering(Ordering::Unordered)));
    }
    for (property, other) in others {
        assert_fails(
            try_connecting(&other, &server.url()).await,
            ErrorKind::NoSuccess,
            property,
        );
    }
    assert!(server.receivers().unwrap().is_empty());
}

async fn attributes_must_show_the_properties_in_use_and_must_stay_constant(testbed: &Testbed) {
    let open = testbed.endpoint(PointToPoint).any_properties();
    let attributes = |endpoint: &Endpoint| {
        endpoint
            .attribute_names()
            .map(|name| endpoint.attribute(name).unwrap())
            .collect::<Vec<_>>()
            .join(" ")
    };
    let levels = if testbed.scheme == "udp" {
        "UnReliable AtMostOnce Unordered"
    } else {
        "Reliable ExactlyOnce Ordered"
    };

    let (server, [client]) = star(&open).await;
    assert_eq!(
        [attributes(&server), attributes(&client)],
        [(); 2].map(|()| format!("Open PointToPoint {levels} Verified"))
    );
    assert_fails(
        server.set_attribute("Topology", "Multicast"),
        ErrorKind::PermissionDenied,
        "read-only",
    );
    assert_fails(
        server.attribute("Colour"),
        ErrorKind::DoesNotExist,
        "Colour",
    );

    let server = serving(
        &open
            .clone()
            .url(testbed.endpoint(PointToPoint).build().unwrap().url()),
    )
    .await;
    assert_eq!(attributes(&server), "Open Any Any Any Any Any");
    let first = connected(
        &testbed
            .endpoint(PublishSubscriber)
            .correctness(Correctness::Unverified),
        &server.url(),
    )
    .await;
    let second = connected(&open, &server.url()).await;
    assert_fails(
        try_connecting(&testbed.endpoint(PublishSubscriber), &server.url()).await,
        ErrorKind::NoSuccess,
        "correctness",
    );
    transfer(&first, &second, &[10]).await;
    first.close().await.unwrap();
    assert_eq!(
        [attributes(&server), attributes(&second)],
        [(); 2].map(|()| format!("Open PublishSubscriber {levels} Unverified"))
    );
}

async fn a_closed_endpoint_refuses_calls_and_can_open_again(testbed: &Testbed) {
    let [server, client] = [(); 2].map(|()| testbed.endpoint(PointToPoint).build().unwrap());
    for _ in 0..2 {
        assert_fails(client.send("").await, ErrorKind::IncorrectState, "Closed");
        assert_fails(
            client.recv(Timeout::Forever).await,
            ErrorKind::IncorrectState,
            "Closed",
        );
        assert_fails(
            client.test(Timeout::Forever).await,
            ErrorKind::IncorrectState,
            "Closed",
        );
        assert_fails(server.receivers(), ErrorKind::IncorrectState, "Closed");

        server.listen().await.unwrap();
        server
            .send("with no peer, this is discarded")
            .await
            .unwrap();
        client.connect(&server.url(), DEADLINE).await.unwrap();
        transfer(&server, &client, &[5]).await;
        for endpoint in [&client, &server, &server] {
            endpoint.close().await.unwrap();
        }
    }
}

async fn the_quota_outlives_its_timeout_and_later_calls_add_to_it(testbed: &Testbed) {
    let builder = testbed.endpoint(Multicast);
    let server = builder.clone().build().unwrap();
    assert_eq!(
        server.serve(Some(1), Duration::from_millis(10)).await,
        Ok(0)
    );
    let url = server.url();
    assert_fails(
        try_connecting(&testbed.endpoint(PeerToPeer), &url).await,
        ErrorKind::NoSuccess,
        "topology",
    );
    let _first = connected(&builder, &url).await;
    assert_fails(
        try_connecting(&builder, &url).await,
        ErrorKind::NoSuccess,
        "no more peers",
    );
    let (accepted, _second) = tokio::join!(
        server.serve(Some(1), Timeout::Forever),
        connected(&builder, &url)
    );
    assert_eq!(accepted, Ok(1));
}

async fn serve_once_gives_each_peer_an_endpoint_of_its_own(testbed: &Testbed) {
    let builder = testbed.endpoint(PointToPoint);
    let parent = builder.clone().build().unwrap();
    assert_fails(
        parent.serve_once(Timeout::Now).await,
        ErrorKind::Timeout,
        "no peer",
    );
    let url = parent.url();
    let mut pairs = Vec::new();
    for _ in 0..2 {
        pairs.push(tokio::join!(
            parent.serve_once(Timeout::Forever),
            connected(&builder, &url)
        ));
    }
    parent.close().await.unwrap();
    for (child, client) in pairs {
        let child = child.unwrap();
        assert_eq!(child.receivers().unwrap(), [client.url()]);
        transfer(&client, &child, &[3]).await;
        transfer(&child, &client, &[4]).await;
    }
}

async fn what_has_arrived_can_be_read_after_the_peer_has_closed(testbed: &Testbed) {
    let builder = testbed.endpoint(PointToPoint);
    let server = builder.clone().build().unwrap();
    server.serve(Some(1), Timeout::Now).await.unwrap();
    let client = connected(&builder, &server.url()).await;
    client.send("last words").await.unwrap();
    client.close().await.unwrap();
    until(|| server.state() == State::Closed).await;
    assert_eq!(text(&server).await, "last words");
    assert_fails(
        server.recv(Timeout::Forever).await,
        ErrorKind::IncorrectState,
        "Closed",
    );
}

async fn closing_one_link_leaves_the_others(testbed: &Testbed) {
    let (server, [leaver, stayer]) = star(&testbed.endpoint(Multicast)).await;
    server.close_peer(&leaver.url()).await.unwrap();
    until(|| leaver.state() == State::Closed).await;
    assert_eq!(server.receivers().unwrap(), [stayer.url()]);
    transfer(&server, &stayer, &[1]).await;
    assert_fails(
        server.close_peer("tcp://elsewhere:1").await,
        ErrorKind::BadParameter,
        "no link",
    );
}

async fn dropping_an_endpoint_closes_it(testbed: &Testbed) {
    let (server, [client]) = star(&testbed.endpoint(PointToPoint)).await;
    server.send("still sent").await.unwrap();
    drop(server);
    assert_eq!(text(&client).await, "still sent");
    until(|| client.state() == State::Closed).await;
}

#[tokio::test]
async fn wrong_urls_say_what_is_wrong() {
    for (url, why) in [
        ("ftp://host", "unknown scheme"),
        ("host:1", "no scheme"),
        ("sss://", "no name"),
        ("tcp://host:99999", "65535"),
        ("tcp://a\nb", "control"),
    ] {
        assert_fails(
            Endpoint::builder().url(url).build(),
            ErrorKind::IncorrectUrl,
            why,
        );
    }
    let gone = serving(&Endpoint::builder().url("tcp://127.0.0.77")).await;
    let url = gone.url();
    gone.close().await.unwrap();
    assert_fails(
        Endpoint::builder()
            .build()
            .unwrap()
            .connect(&url, Timeout::Now)
            .await,
        ErrorKind::NoSuccess,
        "refused",
    );
}
