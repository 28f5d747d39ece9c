//! Calls that would wait, and what each end is told when they give up.

use sss_tests::{DIRECTORY, Signal};

use crate::support::*;

const BRIEF: Duration = Duration::from_millis(200);

/// Fills the inbox of `rank`, and over UDP the queue for it. Returns the number of messages that
/// takes.
async fn fill(testbed: &Testbed, sender: &Grid, rank: Rank) -> usize {
    let count = if testbed.transport == Transport::Memory {
        8
    } else {
        10
    };
    for _ in 0..count {
        sender.send(rank, &"x".repeat(8 * MIB)).await.unwrap();
    }
    count
}

fn on_memory_and_udp(test: impl AsyncFn(&Testbed)) {
    for transport in [Transport::Memory, Transport::Udp] {
        Testbed::run(transport, &test);
    }
}

#[test]
fn a_scatter_names_only_the_rank_that_takes_nothing_which_then_reads_an_error_at_the_gap() {
    on_memory_and_udp(async |testbed| {
        let [root, idle, keen] = testbed.group().await;
        let count = fill(testbed, &root, idle.rank()).await;
        let hasty = root.with_timeout(BRIEF);
        let status = hasty.scatter("missed").await.unwrap();
        let failures: Vec<_> = status.failures().collect();
        assert!(
            matches!(failures[..], [(1, Error::TimedOut(_))]),
            "{failures:?}"
        );
        assert_eq!(status.missing().collect::<Vec<_>>(), [(2, 1)]);
        assert_eq!(next::<String>(&keen).await, "missed");
        assert!(matches!(
            hasty.send(1, "missed too").await,
            Err(Error::TimedOut(_))
        ));
        if testbed.transport == Transport::Udp {
            let flushed = hasty.flush().await;
            assert!(matches!(flushed, Err(Error::Undelivered { ranks, .. }) if ranks.contains(&1)));
        }

        for _ in 0..count {
            idle.receive().await.unwrap();
        }
        root.send(1, "later").await.unwrap();
        assert!(matches!(
            idle.receive().await,
            Err(Error::MissedMessages(0))
        ));
        assert_eq!(next::<String>(&idle).await, "later");
        root.flush().await.unwrap();
    });
}

#[test]
fn a_full_inbox_holds_up_no_other_receiver_and_a_removed_sender_stops_waiting_for_it() {
    Testbed::run(Transport::Memory, async |testbed| {
        let [root, idle, keen] = testbed.group().await;
        fill(testbed, &root, idle.rank()).await;
        let (status, ()) = tokio::join!(root.scatter("task"), async {
            assert_eq!(next::<String>(&keen).await, "task");
            keen.remove(root.rank()).await.unwrap();
        });
        let status = status.unwrap();
        let failures: Vec<_> = status.failures().collect();
        assert!(
            matches!(failures[..], [(1, Error::Out { .. })]),
            "{failures:?}"
        );
    });
}

#[test]
fn a_gather_and_a_handler_are_told_of_a_gap_too() {
    Testbed::run(Transport::Memory, async |testbed| {
        let [root, worker] = testbed.group().await;
        let miss_one = async || {
            let count = fill(testbed, &worker, 0).await;
            worker
                .with_timeout(BRIEF)
                .send(0, "missed")
                .await
                .unwrap_err();
            count
        };
        let count = miss_one().await;
        let mut status = root.expecting(count + 1);
        assert_eq!(root.gather(&mut status, BRIEF).await.unwrap().len(), count);
        assert!(matches!(
            status.failures().next(),
            Some((1, Error::MissedMessages(1)))
        ));

        let count = miss_one().await;
        let (handled, mut seen) = tokio::sync::mpsc::unbounded_channel();
        let _subscription = root.subscribe(move |message| handled.send(message).unwrap());
        for _ in 0..count {
            seen.recv().await.unwrap();
        }
        let gap = seen.recv().await.unwrap();
        assert!(matches!(
            gap.decode::<String>(),
            Err(Error::MissedMessages(1))
        ));
    });
}

#[test]
fn a_sender_that_is_put_out_is_told_whom_its_messages_missed() {
    Testbed::run(Transport::Udp, async |testbed| {
        let [sender, judge] = testbed.group().await;
        let doomed = testbed.spawn_participant(3600, &[]);
        sender.wait_for(2).await.unwrap();
        drop(doomed);
        sender.send(2, "lost").await.unwrap();
        judge.remove(sender.rank()).await.unwrap();
        assert!(
            matches!(sender.flush().await, Err(Error::Undelivered { ranks, .. }) if ranks == [2])
        );
        assert!(matches!(sender.flush().await, Err(Error::Out { .. })));
    });
}

#[test]
fn every_call_that_waits_returns_by_its_timeout() {
    Testbed::run(Transport::Udp, async |testbed| {
        // Neither a lease nor the client's own timeout can end a wait within the test.
        let client = testbed.cluster.client().with_timeout(ONE_HOUR);
        let [grid, _other] =
            join_all([(); 2].map(|()| testbed.builder().client(&client).ttl(ONE_HOUR))).await;
        let hasty = grid.with_timeout(BRIEF);
        testbed.cluster.signal(DIRECTORY, Signal::STOP);
        for (outcome, cause) in [
            (hasty.receive().await.map(drop), "no message"),
            (hasty.wait_for(2).await, "too few"),
            (hasty.changes().next().await.map(drop), "nobody has joined"),
            (hasty.remove(1).await, "the directory"),
            (hasty.leave().await, "the directory"),
        ] {
            assert!(
                matches!(&outcome, Err(Error::TimedOut(text)) if text.contains(cause)),
                "{outcome:?}"
            );
        }
        assert!(matches!(
            grid.with_timeout(Duration::MAX).receive().await,
            Err(Error::Out { .. })
        ));
    });
}
