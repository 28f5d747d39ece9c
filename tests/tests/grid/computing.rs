//! Participants whose threads compute for longer than their leases, with no `await`.

use crate::support::*;

#[test]
fn a_worker_that_computes_for_three_leases_stays_in_and_its_answer_is_gathered() {
    Testbed::run(Transport::Udp, async |testbed| {
        let root = testbed.builder().join().await.unwrap();
        let _worker = testbed.spawn_participant(2, &["--compute", "6"]);
        root.wait_for(1).await.unwrap();
        let mut status = root.scatter(&[7u8]).await.unwrap();
        let answers = root.gather(&mut status, DEADLINE).await.unwrap();
        assert_eq!((answers.len(), status.is_complete()), (1, true));
        assert_eq!(root.destination_count(), 1);
    });
}

#[test]
fn the_lease_is_renewed_even_if_the_application_has_used_the_same_client() {
    Testbed::run(Transport::Udp, async |testbed| {
        let client = testbed.cluster.client();
        let builder = testbed
            .builder()
            .client(&client)
            .ttl(Duration::from_secs(2));
        let grid = builder.join().await.unwrap();
        // That leaves it idle connections which only this thread's runtime can drive.
        futures_util::future::try_join_all((0..8).map(|_| client.find("grid/test")))
            .await
            .unwrap();
        std::thread::sleep(Duration::from_secs(5));
        assert_eq!(testbed.cluster.find("grid/test", &[]).children.len(), 1);
        grid.leave().await.unwrap();
    });
}

#[test]
fn messages_and_news_flow_both_ways_while_a_thread_is_blocked() {
    Testbed::run(Transport::Udp, async |testbed| {
        let grid = testbed.builder().join().await.unwrap();
        let worker = testbed.spawn_participant(2, &[]);
        grid.wait_for(1).await.unwrap();
        // It is larger than the window, so most of it goes after the call has returned.
        let task = vec![0xff_u8; MIB];
        grid.send(1, &task).await.unwrap();
        sss_tests::eventually("the answer has come", || {
            let answer = grid.try_receive().unwrap();
            answer.is_some_and(|answer| answer.decode::<Vec<u8>>().unwrap() == task)
        });
        drop(worker);
        sss_tests::eventually("the crash is known", || grid.destination_count() == 0);
    });
}

#[test]
fn a_participant_outlives_the_runtime_that_it_joined_on() {
    Testbed::run(Transport::Udp, async |testbed| {
        let builder = testbed.builder();
        let moved = on_a_brief_runtime(async move { builder.join().await.unwrap() });
        let other = testbed.builder().join().await.unwrap();
        other.send(moved.rank(), "still here").await.unwrap();
        assert_eq!(next::<String>(&moved).await, "still here");
        moved.leave().await.unwrap();
    });
}
