//! What can go wrong beyond the first link.

use std::time::Duration;

use crate::support::*;

on_back_ends!([tcp]:
    a_server_that_dies_with_a_message_it_acknowledged_fails_the_flush,
    a_loss_further_on_in_a_mesh_is_reported_to_the_sender,
    a_message_that_a_new_link_overtakes_is_delivered_or_reported,
);

async fn a_server_that_dies_with_a_message_it_acknowledged_fails_the_flush(testbed: &Testbed) {
    let builder = testbed.endpoint(PublishSubscriber);
    let server = KillableEndpoint::start(testbed, &builder, None).await;
    let url = server.endpoint.url();
    let slow = KillableEndpoint::start(testbed, &builder, Some(url.clone())).await;
    let sender = connected(&builder.link_timeout(SHORT_LINK_TIMEOUT), &url).await;
    let _thaw = slow.freeze();
    sender.send("half-way").await.unwrap();
    assert_eq!(text(&server.endpoint).await, "half-way");
    // An acknowledgement rides along with this.
    server.endpoint.send("heard").await.unwrap();
    assert_eq!(text(&sender).await, "heard");
    sender.send("unread").await.unwrap();
    assert_eq!(server.endpoint.test(DEADLINE).await, Ok(Some(6)));
    server.endpoint.send("heard").await.unwrap();
    assert_eq!(text(&sender).await, "heard");
    drop(server);
    assert_fails(
        sender.flush().await,
        ErrorKind::NoSuccess,
        &format!("2 for {url}"),
    );
}

async fn a_loss_further_on_in_a_mesh_is_reported_to_the_sender(testbed: &Testbed) {
    let builder = testbed
        .endpoint(PeerToPeer)
        .link_timeout(SHORT_LINK_TIMEOUT);
    let near = serving(&builder).await;
    let far = serving(&builder).await;
    near.connect(&far.url(), DEADLINE).await.unwrap();
    let sender = connected(&builder, &near.url()).await;
    let dying = KillableEndpoint::start(testbed, &builder, Some(far.url())).await;
    let url = dying.endpoint.url();
    drop(dying);
    let outcome = sender.send("for all").await.and(sender.flush().await);
    assert_eq!(
        assert_fails(outcome, ErrorKind::NoSuccess, &url).peers(),
        [url]
    );
    assert_eq!(text(&far).await, "for all");
}

async fn a_message_that_a_new_link_overtakes_is_delivered_or_reported(testbed: &Testbed) {
    for ordering in [Ordering::Unordered, Ordering::Ordered] {
        let builder = testbed
            .endpoint(PeerToPeer)
            .ordering(ordering)
            .link_timeout(Duration::from_secs(60));
        let receiver = serving(&builder).await;
        let relay = KillableEndpoint::start(testbed, &builder, None).await;
        receiver
            .connect(&relay.endpoint.url(), DEADLINE)
            .await
            .unwrap();
        let sender = connected(&builder, &relay.endpoint.url()).await;
        let thaw = relay.freeze();
        sender.send("first").await.unwrap();
        sender.connect(&receiver.url(), DEADLINE).await.unwrap();
        sender.send("second").await.unwrap();
        assert_eq!(text(&receiver).await, "second");
        drop(thaw);
        if ordering == Ordering::Ordered {
            assert_fails(
                receiver.recv(DEADLINE).await,
                ErrorKind::NoSuccess,
                "overtaken",
            );
            assert!(peers_missed(&sender, []).await.contains(&receiver.url()));
        } else {
            assert_eq!(text(&receiver).await, "first");
        }
        assert_no_more(&receiver, &sender).await;
    }
}
