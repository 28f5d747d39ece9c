//! The application's own code failing inside a call or a subscription.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;

use crate::support::*;

on_transports!(a_handler_that_panics_still_gets_the_later_messages);

async fn a_handler_that_panics_still_gets_the_later_messages(testbed: &Testbed) {
    let [sender, receiver] = testbed.group().await;
    let (handled, mut seen) = tokio::sync::mpsc::unbounded_channel();
    let mut count = 0;
    let handler = move |_| {
        count += 1;
        assert_ne!(count, 1, "the handler fails on purpose");
        handled.send(count).unwrap();
    };
    let _subscription = receiver.subscribe(handler).unwrap();
    for _ in 0..3 {
        sender.send(receiver.rank(), "task").await.unwrap();
    }
    assert_eq!([seen.recv().await, seen.recv().await], [Some(2), Some(3)]);
}

#[test]
fn messages_go_to_receive_again_once_the_runtime_of_a_handler_has_ended() {
    Testbed::run(Transport::Udp, async |testbed| {
        let [sender, receiver] = testbed.group().await;
        let clone = receiver.clone();
        let stale = on_a_brief_runtime(async move { clone.subscribe(drop).unwrap() });
        sender.send(receiver.rank(), &1).await.unwrap();
        assert_eq!(next::<u8>(&receiver).await, 1);

        let _current = receiver.subscribe(drop).unwrap();
        drop(stale);
        assert!(matches!(receiver.try_receive(), Err(Error::Subscribed)));
    });
}

#[test]
fn a_value_or_an_iterator_that_panics_sends_nothing_and_harms_no_later_call() {
    struct Unwritable;

    impl serde::Serialize for Unwritable {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            panic!("the value fails on purpose")
        }
    }

    Testbed::run(Transport::Udp, async |testbed| {
        let [sender, receiver] = testbed.group().await;
        let send = sender.send(receiver.rank(), &Unwritable);
        assert!(AssertUnwindSafe(send).catch_unwind().await.is_err());
        let items = (0..3).inspect(|item| assert_ne!(*item, 2, "the iterator fails on purpose"));
        assert!(
            AssertUnwindSafe(sender.scatter_each(items))
                .catch_unwind()
                .await
                .is_err()
        );
        sender.send(receiver.rank(), "later").await.unwrap();
        assert_eq!(next::<String>(&receiver).await, "later");
    });
}
