//! Ranks, and who comes and goes.

use sss_tests::{Cluster, DIRECTORY, command, output, program};

use crate::support::*;

on_transports!(
    newcomers_and_leavers_are_announced_and_no_rank_comes_twice,
    a_removed_participant_is_out_for_everyone_and_is_told,
    a_crashed_participant_goes_with_its_lease,
    what_a_leaver_sent_still_arrives,
    the_group_works_on_while_the_directory_restarts,
);

fn ranks(grid: &Grid) -> Vec<Rank> {
    grid.destinations().iter().map(Participant::rank).collect()
}

async fn newcomers_and_leavers_are_announced_and_no_rank_comes_twice(testbed: &Testbed) {
    let first = testbed.builder().ttl(ONE_HOUR).join().await.unwrap();
    let mut changes = first.changes();
    let second = testbed.builder().parm("<gpu/>").join().await.unwrap();
    assert!(
        matches!(changes.next().await.unwrap(), Change::Joined(one) if (one.rank(), one.parm()) == (1, "<gpu/>"))
    );
    assert_eq!(
        (
            first.parm(1).as_deref(),
            first.ranks_with_parm("<gpu/>"),
            ranks(&second)
        ),
        (Some("<gpu/>"), vec![1], vec![0])
    );
    assert_eq!(
        testbed
            .cluster
            .find("grid/test", &[("meta", "<gpu/>"), ("ttl", "*")])
            .column("ttl"),
        ["15"]
    );
    second.leave().await.unwrap();
    assert!(matches!(changes.next().await.unwrap(), Change::Left(one) if one.rank() == 1));
    assert_eq!((first.destination_count(), first.parm(1)), (0, None));
    assert!(matches!(first.scatter_each([1]).await, Err(Error::Alone)));

    let third = testbed.builder().ttl(ONE_HOUR).join().await.unwrap();
    assert_eq!(third.rank(), 2);
    assert!(matches!(changes.next().await.unwrap(), Change::Joined(one) if one.rank() == 2));
    third.leave().await.unwrap();
    assert!(matches!(changes.next().await.unwrap(), Change::Left(one) if one.rank() == 2));
    first.leave().await.unwrap();
    assert_eq!(
        testbed
            .cluster
            .find("grid/*", &[("syntax", "glob")])
            .children,
        []
    );
}

async fn a_removed_participant_is_out_for_everyone_and_is_told(testbed: &Testbed) {
    let [judge, culprit, witness] =
        join_all([(); 3].map(|()| testbed.builder().ttl(ONE_HOUR))).await;
    let mut changes = culprit.changes();
    judge.remove(culprit.rank()).await.unwrap();
    assert!(
        matches!(changes.next().await, Err(Error::Out { reason, .. }) if reason.contains("removed"))
    );
    assert!(
        matches!(culprit.receive().await, Err(Error::Out { .. }))
            && culprit.send(0, "x").await.is_err()
    );
    until(|| ranks(&witness) == [0]).await;
    assert_eq!(
        (
            ranks(&judge),
            testbed.cluster.find("grid/test", &[]).children.len()
        ),
        (vec![2], 2)
    );
    assert!(matches!(
        judge.remove(1).await,
        Err(Error::NoDestination(1))
    ));
}

async fn a_crashed_participant_goes_with_its_lease(testbed: &Testbed) {
    let root = testbed
        .builder()
        .ttl(Duration::from_secs(3))
        .join()
        .await
        .unwrap();
    let doomed = testbed.spawn_participant(3, &[]);
    root.wait_for(1).await.unwrap();
    drop(doomed);
    let mut status = root.scatter("task").await.unwrap();
    let time = if testbed.transport == Transport::Mail {
        Duration::from_secs(1)
    } else {
        ONE_HOUR
    };
    assert!(root.gather(&mut status, time).await.unwrap().is_empty());
    assert_eq!(status.missing().collect::<Vec<_>>(), [(1, 1)]);
    until(|| root.destination_count() == 0).await;
    if testbed.transport != Transport::Mail {
        assert!(
            matches!(root.flush().await, Err(Error::Undelivered { ranks, .. }) if ranks == [1])
        );
    }
}

async fn what_a_leaver_sent_still_arrives(testbed: &Testbed) {
    let root = testbed.builder().join().await.unwrap();
    let brief = testbed.builder().join().await.unwrap();
    brief.send(root.rank(), "last words").await.unwrap();
    brief.leave().await.unwrap();
    assert_eq!(next::<String>(&root).await, "last words");
}

async fn the_group_works_on_while_the_directory_restarts(testbed: &Testbed) {
    let [first, second] = testbed.group().await;
    testbed.cluster.kill(DIRECTORY);
    first.send(second.rank(), &1).await.unwrap();
    assert_eq!(next::<u8>(&second).await, 1);
    testbed.cluster.start_daemon(DIRECTORY, &[]);
    assert_eq!(ranks(&testbed.builder().join().await.unwrap()), [0, 1]);
}

#[test]
fn a_crashed_participant_goes_with_its_own_lease_however_long_those_of_the_others() {
    Testbed::run(Transport::Udp, async |testbed| {
        // One learns of that lease from the notice, and one from the directory.
        let earlier = testbed.builder().ttl(ONE_HOUR).join().await.unwrap();
        let mut changes = earlier.changes();
        let doomed = testbed.spawn_participant(2, &[]);
        assert!(matches!(changes.next().await, Ok(Change::Joined(one)) if one.rank() == 1));
        let later = testbed.builder().ttl(ONE_HOUR).join().await.unwrap();
        assert!(matches!(changes.next().await, Ok(Change::Joined(one)) if one.rank() == 2));
        assert_eq!(ranks(&later), [0, 1]);
        drop(doomed);
        assert!(matches!(changes.next().await, Ok(Change::Left(one)) if one.rank() == 1));
        until(|| ranks(&later) == [0]).await;
    });
}

#[test]
fn a_fixed_port_can_be_joined_from_again_while_a_handle_that_is_out_remains() {
    Testbed::run(Transport::Udp, async |testbed| {
        let builder = testbed
            .builder()
            .bind(testbed.cluster.address(DIRECTORY, "basic"));
        let out = builder.clone().join().await.unwrap();
        out.clone().leave().await.unwrap();
        builder.join().await.unwrap();
    });
}

#[test]
fn those_who_join_at_once_get_a_rank_each() {
    Testbed::run(Transport::Udp, async |testbed| {
        let all = futures_util::future::try_join_all((0..20).map(|_| testbed.builder().join()))
            .await
            .unwrap();
        let mut own: Vec<Rank> = all.iter().map(Grid::rank).collect();
        own.sort_unstable();
        assert_eq!(own, Vec::from_iter(0..20));
        until(|| all.iter().all(|grid| grid.destination_count() == 19)).await;
    });
}

#[test]
fn the_example_survives_the_death_of_a_worker() {
    let cluster = Cluster::start();
    let printed = output(
        command(program("examples/primes"), cluster.folder())
            .env("SSS_CONF", cluster.config_path()),
    );
    assert!(
        printed.contains("did not answer") && printed.contains("78498 primes below 1000000"),
        "{printed}"
    );
}

#[test]
fn those_who_leave_together_leave_nothing_behind_and_a_fixed_port_is_free_again() {
    Testbed::run(Transport::Udp, async |testbed| {
        let port = testbed.cluster.address(DIRECTORY, "basic");
        for _ in 0..3 {
            let [one, other] = join_all([testbed.builder(), testbed.builder()]).await;
            tokio::try_join!(one.leave(), other.leave()).unwrap();
            assert_eq!(
                testbed
                    .cluster
                    .find("grid/*", &[("syntax", "glob")])
                    .children,
                []
            );
            testbed
                .builder()
                .bind(port)
                .join()
                .await
                .unwrap()
                .leave()
                .await
                .unwrap();
            testbed
                .builder()
                .bind(port)
                .join()
                .await
                .unwrap()
                .leave()
                .await
                .unwrap();
        }
    });
}

#[test]
fn a_removal_cannot_reach_into_a_later_group_of_the_same_name() {
    Testbed::run(Transport::Udp, async |testbed| {
        let [stale, _other] = join_all([(); 2].map(|()| testbed.builder().ttl(ONE_HOUR))).await;
        testbed.cluster.ok(
            DIRECTORY,
            sss_tests::request("del-location", &[("component", "grid/test")]),
        );
        let _later: [Grid; 2] = testbed.group().await;
        stale.remove(1).await.unwrap();
        assert_eq!(testbed.cluster.find("grid/test", &[]).children.len(), 2);
    });
}

#[tokio::test]
async fn a_wrong_setting_fails_the_join_by_name() {
    let server = MailServer::plaintext("127.0.0.1", 1);
    for (builder, cause) in [
        (Grid::builder("a#b"), "name of a communicator"),
        (Grid::builder("g").parm("x".repeat(20_000)), "16 KiB"),
        (Grid::builder("g").ttl(Duration::ZERO), "ttl"),
        (
            Grid::builder("g").multicast("127.0.0.1:1".parse().unwrap(), 0),
            "multicast group",
        ),
        (
            Grid::builder("g").mail(Mail::new("\"a b\"@mail.test", server.clone(), server)),
            "space",
        ),
    ] {
        let error = builder.join().await.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
