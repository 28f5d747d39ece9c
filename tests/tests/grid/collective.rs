//! Sending, scattering and gathering.

use std::collections::BTreeMap;

use crate::support::*;

on_transports!(
    a_value_arrives_with_its_sender_and_the_wrong_type_is_an_error,
    one_value_reaches_everyone_and_their_answers_are_gathered,
    items_are_dealt_out_in_turn,
    a_gather_says_who_did_not_answer_and_leaves_other_messages,
    a_large_message_arrives_whole_and_one_past_the_limit_is_refused,
    a_handler_takes_every_message_until_it_is_dropped,
);

async fn a_value_arrives_with_its_sender_and_the_wrong_type_is_an_error(testbed: &Testbed) {
    let [first, second] = testbed.group().await;
    assert!(second.try_receive().unwrap().is_none());
    let value = BTreeMap::from([("é\r\n.\r\n".to_owned(), vec![Some(1.5), None])]);
    first.send(second.rank(), &value).await.unwrap();
    let message = second.receive().await.unwrap();
    let transport = if testbed.transport == Transport::Multicast {
        Transport::Udp
    } else {
        testbed.transport
    };
    assert_eq!(
        (message.sender(), message.transport()),
        (first.rank(), transport)
    );
    assert!(
        message
            .decode::<u64>()
            .unwrap_err()
            .to_string()
            .contains("rank 0 is no u64")
    );
    assert_eq!(value, message.decode().unwrap());
    for rank in [first.rank(), 9] {
        assert!(matches!(
            first.send(rank, "x").await,
            Err(Error::NoDestination(_))
        ));
    }
}

async fn one_value_reaches_everyone_and_their_answers_are_gathered(testbed: &Testbed) {
    let [root, workers @ ..] = testbed.group::<4>().await;
    let mut status = root.scatter(&7).await.unwrap();
    for worker in &workers {
        let task = worker.receive().await.unwrap();
        assert_eq!(task.transport(), testbed.transport);
        worker
            .send(
                task.sender(),
                &(task.decode::<u32>().unwrap() * worker.rank()),
            )
            .await
            .unwrap();
    }
    let answers = root.gather(&mut status, DEADLINE).await.unwrap();
    let answers: BTreeMap<Rank, u32> = answers
        .iter()
        .map(|answer| (answer.sender(), answer.decode().unwrap()))
        .collect();
    assert_eq!(
        (answers, status.is_complete()),
        (BTreeMap::from([(1, 7), (2, 14), (3, 21)]), true)
    );
}

async fn items_are_dealt_out_in_turn(testbed: &Testbed) {
    let [root, first, second] = testbed.group().await;
    let status = root.scatter_each(["a", "b", "c"]).await.unwrap();
    assert_eq!(
        (status.assignments(), status.missing().collect()),
        (&[1, 2, 1][..], vec![(1, 2), (2, 1)])
    );
    assert_eq!(
        [
            next::<String>(&first).await,
            next(&second).await,
            next(&first).await
        ],
        ["a", "b", "c"]
    );
    assert_eq!(
        root.scatter_each(["only"])
            .await
            .unwrap()
            .missing()
            .collect::<Vec<_>>(),
        [(1, 1)]
    );
    assert_eq!(next::<String>(&first).await, "only");
}

async fn a_gather_says_who_did_not_answer_and_leaves_other_messages(testbed: &Testbed) {
    let [root, keen, late] = testbed.group().await;
    for _ in 0..2 {
        keen.send(root.rank(), "keen").await.unwrap();
    }
    let mut status = root.expecting(1);
    let mut answers = Vec::new();
    while answers.is_empty() {
        answers = root
            .gather(&mut status, Duration::from_millis(100))
            .await
            .unwrap();
    }
    assert_eq!(
        (answers.len(), status.missing().collect()),
        (1, vec![(late.rank(), 1)])
    );
    late.send(root.rank(), "late").await.unwrap();
    assert_eq!(
        root.gather(&mut status, DEADLINE).await.unwrap()[0].sender(),
        late.rank()
    );
    assert_eq!(
        (status.is_complete(), next::<String>(&root).await.as_str()),
        (true, "keen")
    );
}

async fn a_large_message_arrives_whole_and_one_past_the_limit_is_refused(testbed: &Testbed) {
    let [root, first, second] = testbed.group().await;
    let refused = root
        .scatter_each(["small".into(), "x".repeat(16 * MIB)])
        .await
        .unwrap_err();
    assert!(matches!(refused, Error::TooLarge { .. }), "{refused}");
    let large: String = (0..200_000).map(|number| format!("{number} ")).collect();
    root.scatter(&large).await.unwrap();
    assert!(next::<String>(&first).await == large && next::<String>(&second).await == large);
    root.flush().await.unwrap();
}

async fn a_handler_takes_every_message_until_it_is_dropped(testbed: &Testbed) {
    let ([sender, receiver], (handled, mut seen)) = (
        testbed.group().await,
        tokio::sync::mpsc::unbounded_channel(),
    );
    let subscription = receiver
        .subscribe(move |message| handled.send(message.decode::<u8>().unwrap()).unwrap())
        .unwrap();
    sender.send(receiver.rank(), &1).await.unwrap();
    assert_eq!(seen.recv().await, Some(1));
    assert!(
        matches!(receiver.try_receive(), Err(Error::Subscribed))
            && receiver.subscribe(drop).is_err()
    );
    drop(subscription);
    sender.send(receiver.rank(), &2).await.unwrap();
    assert_eq!(next::<u8>(&receiver).await, 2);
}

#[test]
fn a_slow_receiver_holds_its_sender_back_and_a_gather_still_gets_all_that_it_expects() {
    for transport in [Transport::Memory, Transport::Udp] {
        Testbed::run(transport, async |testbed| {
            let [sender, receiver] = testbed.group().await;
            let value = "x".repeat(8 * MIB);
            let mut sending = Box::pin(async {
                for _ in 0..12 {
                    sender.send(receiver.rank(), &value).await.unwrap();
                }
            });
            assert!(
                tokio::time::timeout(Duration::from_secs(2), &mut sending)
                    .await
                    .is_err()
            );
            let mut status = receiver.expecting(12);
            assert_eq!(
                tokio::join!(receiver.gather(&mut status, DEADLINE), sending)
                    .0
                    .unwrap()
                    .len(),
                12
            );
        });
    }
}

#[test]
fn a_scatter_ends_even_if_its_answers_fill_the_inbox_before_the_gather() {
    Testbed::run(Transport::Memory, async |testbed| {
        let [root, worker] = testbed.group().await;
        let item = "x".repeat(8 * MIB);
        let echo = async {
            for _ in 0..20 {
                worker
                    .send(0, &next::<String>(&worker).await)
                    .await
                    .unwrap();
            }
        };
        let round = async {
            root.gather(&mut root.scatter_each([&item; 20]).await.unwrap(), DEADLINE)
                .await
                .unwrap()
        };
        assert_eq!(tokio::join!(round, echo).0.len(), 20);
    });
}

#[test]
fn a_leaver_gives_up_on_a_receiver_that_takes_nothing_and_names_it() {
    Testbed::run(Transport::Udp, async |testbed| {
        let [sender, _idle] = join_all([
            testbed.builder().ttl(Duration::from_secs(3)),
            testbed.builder(),
        ])
        .await;
        let value = "x".repeat(8 * MIB);
        for _ in 0..9 {
            sender.send(1, &value).await.unwrap();
        }
        assert!(
            matches!(sender.leave().await, Err(Error::Undelivered { ranks, .. }) if ranks == [1])
        );
    });
}
