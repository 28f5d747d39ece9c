//! Metrics, their callbacks and their stream.

use tokio::sync::mpsc;

use crate::support::*;

on_back_ends!([sss, tcp, udp]:
    test_must_succeed_once_the_message_metric_has_fired,
    the_stream_tells_an_endpoints_life,
    a_callback_refuses_a_peer,
    a_callback_ends_when_it_says_so_or_is_removed,
);

async fn test_must_succeed_once_the_message_metric_has_fired(testbed: &Testbed) {
    for topology in TOPOLOGIES {
        let (server, [client]) = star(&testbed.endpoint(topology)).await;
        let (fired, mut firings) = mpsc::unbounded_channel();
        server
            .add_callback(Metric::Message, move |event| {
                Ok(fired.send(event.remote_id().map(String::from)).is_ok())
            })
            .unwrap();
        client.send("news").await.unwrap();
        assert_eq!(firings.recv().await.unwrap(), Some(client.url()));
        assert_eq!(server.test(Timeout::Now).await, Ok(Some(4)));
    }
}

async fn the_stream_tells_an_endpoints_life(testbed: &Testbed) {
    let builder = testbed.endpoint(PointToPoint);
    let server = builder.clone().build().unwrap();
    let mut events = server.metric_events();
    server.serve(Some(1), Timeout::Now).await.unwrap();
    let client = connected(&builder, &server.url()).await;
    let url = client.url();
    client.send("").await.unwrap();
    client.close().await.unwrap();
    for expected in [
        (Metric::State, "Open"),
        (Metric::Connect, &url),
        (Metric::Message, &url),
        (Metric::Closed, &url),
        (Metric::State, "Closed"),
    ] {
        let event = events.next().await.unwrap().unwrap();
        assert_eq!(
            ((event.metric, &*event.value), event.dropped),
            (expected, false)
        );
    }
}

async fn a_callback_refuses_a_peer(testbed: &Testbed) {
    for topology in TOPOLOGIES {
        let builder = testbed.endpoint(topology);
        let server = builder.clone().build().unwrap();
        let mut asked = 0;
        let guard = move |_: &MetricEvent| {
            asked += 1;
            if asked == 1 {
                Err(Error::new(ErrorKind::AuthorizationFailed, "not you"))
            } else {
                Ok(true)
            }
        };
        server.add_callback(Metric::Connect, guard).unwrap();
        server.serve(Some(1), Timeout::Now).await.unwrap();
        assert_fails(
            try_connecting(&builder, &server.url()).await,
            ErrorKind::AuthorizationFailed,
            "not you",
        );
        transfer(&connected(&builder, &server.url()).await, &server, &[1]).await;
    }
}

async fn a_callback_ends_when_it_says_so_or_is_removed(testbed: &Testbed) {
    let (server, [client]) = star(&testbed.endpoint(PointToPoint)).await;
    let (called, mut calls) = mpsc::unbounded_channel();
    let [once, removed, _] =
        [("once", false), ("removed", true), ("always", true)].map(|(name, stays)| {
            let called = called.clone();
            server
                .add_callback(Metric::Message, move |_| {
                    Ok(called.send(name).is_ok() && stays)
                })
                .unwrap()
        });
    server.remove_callback(removed).unwrap();
    transfer(&client, &server, &[1, 1]).await;
    for expected in ["once", "always", "always"] {
        assert_eq!(calls.recv().await, Some(expected));
    }
    assert_fails(
        server.remove_callback(once),
        ErrorKind::DoesNotExist,
        "cookie",
    );
}

#[test]
fn a_callback_can_answer_on_its_blocking_endpoint() {
    let [server, client] =
        [(); 2].map(|()| blocking::Endpoint::new(Endpoint::point_to_point()).unwrap());
    let own = server.clone();
    server
        .add_callback(Metric::Message, move |_| {
            own.send(own.recv(Timeout::Now)?).map(|()| false)
        })
        .unwrap();
    server.listen().unwrap();
    client.connect(&server.url(), DEADLINE).unwrap();
    client.send("echo").unwrap();
    assert_eq!(client.recv(DEADLINE).unwrap().data(), b"echo");
}
