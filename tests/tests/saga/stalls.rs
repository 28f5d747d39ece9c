//! No call waits for good on a member that takes nothing, or on a daemon that is away.

use std::time::Duration;

use futures_util::future::join_all;
use sss_tests::{DIRECTORY, EVENTS};

use crate::support::*;

on_back_ends!([sss, tcp]:
    an_idle_member_is_passed_over_and_named,
    an_idle_server_is_passed_over_and_goes_on_relaying,
    an_idle_receiver_holds_up_no_multicast_and_no_mesh,
    a_slow_reader_misses_nothing,
);
on_back_ends!([sss]:
    an_idle_member_holds_up_no_messages_that_ride_in_events,
    serve_returns_by_its_timeout_without_the_directory,
    serve_returns_by_its_timeout_without_the_event_manager,
    close_ends_a_serve_that_waits_for_a_daemon,
);

/// Far longer than any test's deadline, so a call that waits for it fails the test.
const NEVER: Duration = Duration::from_secs(3600);
const SECOND: Duration = Duration::from_secs(1);

async fn assert_passed_over(
    sender: &Endpoint,
    reader: &Endpoint,
    idle: &Endpoint,
    sizes: &[usize],
) {
    let messages = sizes
        .iter()
        .enumerate()
        .map(|(number, size)| pattern(number, *size));
    let read_all = async {
        for (number, size) in sizes.iter().enumerate() {
            assert!(next(reader).await.data() == pattern(number, *size));
        }
    };
    let (missed, ()) = tokio::join!(peers_missed(sender, messages), read_all);
    assert_eq!(missed, [idle.url()]);

    // It has the first messages, and then errors for the rest. Once it reads, it is served again.
    let mut kept = 0;
    while let Ok(message) = idle.recv(Timeout::Now).await {
        assert!(message.data() == pattern(kept, sizes[kept]));
        kept += 1;
    }
    assert!((1..sizes.len()).contains(&kept), "{kept}");
    while let Err(error) = idle.test(Timeout::Now).await {
        assert!(error.message().contains("took nothing"), "{error}");
    }
    transfer(sender, idle, &[1]).await;
}

async fn an_idle_member_is_passed_over_and_named(testbed: &Testbed) {
    let (server, [sender, idle]) = star(
        &testbed
            .endpoint(PublishSubscriber)
            .link_timeout(SHORT_LINK_TIMEOUT),
    )
    .await;
    assert_passed_over(&sender, &server, &idle, &[MIB; 40]).await;
}

async fn an_idle_server_is_passed_over_and_goes_on_relaying(testbed: &Testbed) {
    let (server, [sender, reader]) = star(
        &testbed
            .endpoint(PublishSubscriber)
            .link_timeout(SHORT_LINK_TIMEOUT),
    )
    .await;
    assert_passed_over(&sender, &reader, &server, &[MIB; 40]).await;
}

async fn an_idle_receiver_holds_up_no_multicast_and_no_mesh(testbed: &Testbed) {
    let (server, [reader, idle]) =
        star(&testbed.endpoint(Multicast).link_timeout(SHORT_LINK_TIMEOUT)).await;
    assert_passed_over(&server, &reader, &idle, &[MIB; 20]).await;
    let (relay, [sender, idle]) = star(
        &testbed
            .endpoint(PeerToPeer)
            .link_timeout(SHORT_LINK_TIMEOUT),
    )
    .await;
    assert_passed_over(&sender, &relay, &idle, &[MIB; 20]).await;
}

async fn an_idle_member_holds_up_no_messages_that_ride_in_events(testbed: &Testbed) {
    let (server, [idle]) = star(
        &testbed
            .endpoint(PublishSubscriber)
            .link_timeout(SHORT_LINK_TIMEOUT),
    )
    .await;
    let missed = peers_missed(&server, (0..4200).map(|_| vec![0; 4096])).await;
    assert_eq!(missed, [idle.url()]);
}

async fn a_slow_reader_misses_nothing(testbed: &Testbed) {
    let (server, [slow]) = star(
        &testbed
            .endpoint(PublishSubscriber)
            .link_timeout(SHORT_LINK_TIMEOUT),
    )
    .await;
    // The sender waits for longer than its link timeout, while the reader takes the small ones.
    let sizes = [[1; 6].as_slice(), &[17 * MIB, MIB]].concat();
    let read_slowly = async {
        for size in &sizes {
            if *size == 1 {
                tokio::time::sleep(SECOND).await;
            }
            assert_eq!(next(&slow).await.size(), *size);
        }
    };
    tokio::join!(send_numbered(&server, &sizes), read_slowly);
}

async fn assert_serve_times_out(testbed: &Testbed, daemon: &str, topologies: &[Topology]) {
    testbed.cluster.kill(daemon);
    let build = |topology: &Topology| {
        testbed
            .endpoint(*topology)
            .link_timeout(NEVER)
            .build()
            .unwrap()
    };
    let endpoints: Vec<_> = topologies.iter().map(build).collect();
    join_all(endpoints.iter().map(async |endpoint| {
        assert_fails(
            endpoint.serve(None, SECOND).await,
            ErrorKind::Timeout,
            "cannot serve",
        );
        assert_fails(
            endpoint.serve_once(SECOND).await,
            ErrorKind::Timeout,
            "cannot serve",
        );
        assert_eq!(endpoint.state(), State::Closed);
    }))
    .await;
    testbed.cluster.start_daemon(daemon, &[]);
    for endpoint in endpoints {
        endpoint.listen().await.unwrap();
    }
}

async fn serve_returns_by_its_timeout_without_the_directory(testbed: &Testbed) {
    assert_serve_times_out(testbed, DIRECTORY, &TOPOLOGIES).await;
}

async fn serve_returns_by_its_timeout_without_the_event_manager(testbed: &Testbed) {
    assert_serve_times_out(testbed, EVENTS, &[PublishSubscriber]).await;
}

async fn close_ends_a_serve_that_waits_for_a_daemon(testbed: &Testbed) {
    testbed.cluster.kill(DIRECTORY);
    let endpoint = testbed
        .endpoint(Multicast)
        .link_timeout(NEVER)
        .build()
        .unwrap();
    let (served, closed) = tokio::join!(biased; endpoint.listen(), endpoint.close());
    assert_fails(served, ErrorKind::IncorrectState, "closed");
    closed.unwrap();
}
