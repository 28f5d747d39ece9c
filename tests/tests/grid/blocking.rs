//! The calls without async.

use std::sync::mpsc;
use std::thread;

use sss_grid::blocking;
use sss_tests::Cluster;

use crate::support::*;

fn join(cluster: &Cluster, parm: &str) -> blocking::Grid {
    let builder = Grid::builder("test").client(&cluster.client()).parm(parm);
    let grid = blocking::Grid::join(builder.station(&Station::separate()));
    grid.unwrap().with_timeout(DEADLINE)
}

#[test]
fn threads_scatter_answer_and_gather_with_no_runtime() {
    let cluster = Cluster::start();
    let root = join(&cluster, "root");
    let workers = [(); 2].map(|()| join(&cluster, "worker")).map(|grid| {
        thread::spawn(move || {
            while let Some(number) = grid.receive().unwrap().decode::<Option<u64>>().unwrap() {
                grid.via(Transport::Udp).send(0, &number.pow(2)).unwrap();
            }
            grid.leave().unwrap();
        })
    });
    root.wait_for(2).unwrap();
    assert_eq!(root.ranks_with_parm("worker"), [1, 2]);
    let mut status = root.scatter_each(1..=30).unwrap();
    let answers = root.gather(&mut status, DEADLINE).unwrap();
    let squares = answers.iter().map(|answer| answer.decode::<u64>().unwrap());
    assert_eq!(squares.sum::<u64>(), 9455);
    root.scatter(&None::<u64>).unwrap();
    root.flush().unwrap();
    for worker in workers {
        worker.join().unwrap();
    }
}

#[test]
fn a_handler_may_block_send_and_panic_and_ends_with_its_subscription() {
    let cluster = Cluster::start();
    let [root, worker] = ["root", "worker"].map(|parm| join(&cluster, parm));
    root.wait_for(1).unwrap();
    let (go_on, may_go_on) = mpsc::channel();
    let replier = worker.clone();
    let handler = move |task: Message| {
        may_go_on.recv_timeout(DEADLINE).unwrap();
        replier.send(0, &task.decode::<u8>().unwrap()).unwrap();
    };
    let subscription = worker.subscribe(handler).unwrap();
    root.send(1, "no number").unwrap();
    root.send(1, &7).unwrap();
    // Both are acknowledged while the handler blocks.
    root.flush().unwrap();
    for _ in 0..2 {
        go_on.send(()).unwrap();
    }
    assert_eq!(root.receive().unwrap().decode::<u8>().unwrap(), 7);

    drop(subscription);
    sss_tests::eventually("the handler is dropped", || go_on.send(()).is_err());
    root.send(1, &8).unwrap();
    assert_eq!(worker.receive().unwrap().decode::<u8>().unwrap(), 8);
}

#[test]
fn a_wait_times_out_and_the_changes_end_when_the_participant_is_out() {
    let cluster = Cluster::start();
    let first = join(&cluster, "");
    let hasty = first.with_timeout(Duration::from_millis(50));
    assert!(matches!(hasty.receive(), Err(Error::TimedOut(_))));
    assert!(matches!(
        hasty.changes().next(),
        Some(Err(Error::TimedOut(_)))
    ));

    let mut changes = first.changes();
    let second = join(&cluster, "");
    assert!(matches!(changes.next(), Some(Ok(Change::Joined(one))) if one.rank() == 1));
    second.remove(first.rank()).unwrap();
    assert!(matches!(changes.next(), Some(Err(Error::Out { .. }))));
    assert!(changes.next().is_none());
}
