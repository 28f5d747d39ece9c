//! Host lists as filters and as input, and beside the tools whose spellings they follow.

use std::collections::BTreeSet;
use std::process::Command;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use sss_schemas::pattern::{Glob, HostList, Subject, alternatives};
use sss_tests::{Cluster, Subscriber, eventually_equal, output};

use crate::support::{Terminal, column, directory, event_manager};

const FOLDED: &str = "gpu[01-02],login";

#[test]
fn a_list_matches_its_hosts_and_its_own_text_unless_it_is_literal() {
    let cluster = event_manager(&[]);
    cluster.publish(["gpu01", "gpu02", "gpu03", "login", FOLDED]);
    let matched =
        |more: &str| cluster.column(&format!("get-events --data {FOLDED} {more}"), "data");
    assert_eq!(matched(""), ["gpu01", "gpu02", "login", FOLDED]);
    assert_eq!(matched("--component n*,other"), matched(""));
    assert_eq!(matched("--literal"), [FOLDED]);
    assert_eq!(
        cluster.column("get-events --data gpu[01-03]!gpu02", "data"),
        ["gpu01", "gpu03"]
    );
}

#[test]
fn a_subscription_to_a_list_gets_each_event_once_and_goes_with_the_same_list() {
    let cluster = Cluster::start();
    let subscriber = Subscriber::start(&cluster, "qm");
    cluster.run(&format!(
        "add-subscription --notify qm --component nsm --data {FOLDED}"
    ));
    cluster.publish(["gpu03", "gpu01", FOLDED, "login"]);
    eventually_equal(|| subscriber.data(), ["gpu01", FOLDED, "login"]);
    cluster.run("add-subscription --notify qm --component nsm --data login,other");
    cluster
        .run(&format!("del-subscription --data {FOLDED}"))
        .says(&["1 of the matches stay"]);
    assert_eq!(
        cluster.column("get-subscriptions", "data"),
        ["login", "login,other", "other"]
    );
    cluster.run("del-subscription --data login,other");
    assert_eq!(cluster.subscriptions("qm", "data"), [""; 0]);
}

#[test]
fn a_folded_list_works_as_input_even_past_the_limits_of_one_glob() {
    let cluster = event_manager(&[]);
    let sparse = (0..13_000).map(|number| format!("n{:05}", 2 * number));
    let racks = (0..40).map(|number| format!("r{}n{}", number / 2, number % 2));
    let hosts: Vec<String> = sparse.chain(racks).collect();
    cluster.publish(&hosts);
    let folded = cluster.column("get-events --fold", "data").remove(0);
    assert!(folded.len() > 64 << 10);
    cluster.publish(["n00001"]);
    let matched = cluster
        .run_with("get-events -o json --data", &[&folded])
        .json();
    assert!(column(&matched, "data") == hosts);
}

#[test]
fn only_single_hosts_are_stored() {
    let cluster = directory();
    cluster.run("add-location pm --port 1 --host n[1-2],[::1]");
    assert_eq!(
        cluster.column("get-locations pm", "host"),
        ["[::1]", "n1", "n2"]
    );
    for (host, cause) in [
        ("http://n3", "is a URL"),
        ("n3:80", "has a port"),
        ("n3,n4:80", "has a port"),
        ("n[3-", "not closed"),
    ] {
        cluster
            .exits(2, &format!("add-location pm --port 1 --host {host}"))
            .says(&[cause]);
    }
    cluster
        .exits(2, "run pm --port 1 --host n[3-4] -- true")
        .says(&["is a list"]);
    cluster
        .exits(2, "del-location pm --host n[2-1]")
        .says(&["backwards", "--literal"]);
    cluster
        .exits(2, "del-location * --host n1,*")
        .says(&["--all"]);
    assert_eq!(cluster.column("get-locations pm", "host").len(), 3);
}

/// A term in the spelling of ClusterShell, or else of Slurm.
fn term(random: &mut StdRng, is_clustershell: bool) -> String {
    let mut term = String::new();
    for part in &[["n", "gpu-", "r"].choose(random).unwrap(), &"x"][..random.random_range(1..=2)] {
        let width = random.random_range(1..=3);
        let run = |_| {
            let first = random.random_range(0..14)
                + 85 * random.random_range(0..2) * usize::from(width != 2);
            let last = first + random.random_range(0..6);
            match (random.random_range(0..3), is_clustershell) {
                (0, _) => format!("{first:0width$}"),
                (1, true) => format!(
                    "{first:0width$}-{last:0width$}/{}",
                    random.random_range(1..4)
                ),
                (1, false) => format!("{first:0width$}-{last}"),
                _ => format!("{first:0width$}-{last:0width$}"),
            }
        };
        term += &format!(
            "{part}[{}]",
            (0..width).map(run).collect::<Vec<_>>().join(",")
        );
    }
    match random.random_range(0..6) {
        0 => "login".into(),
        1 if is_clustershell => term + "-ib",
        _ => term,
    }
}

/// Compares the hosts of generated lists with those that `tool` prints, also as a filter.
fn compare_with(mut tool: impl FnMut(&str) -> String, separators: &[&str], count: usize) {
    let mut random = StdRng::seed_from_u64(1);
    let is_clustershell = separators.contains(&"!");
    let mut seen = BTreeSet::new();
    for _ in 0..count {
        let first = term(&mut random, is_clustershell);
        let mut list = first.clone();
        for _ in 0..random.random_range(0..4) {
            list += separators.choose(&mut random).unwrap();
            // A term that comes again gives the set operations something to do.
            match random.random_bool(0.3) {
                true => list += &first,
                false => list += &term(&mut random, is_clustershell),
            }
        }
        let theirs: BTreeSet<String> = tool(&list).split_whitespace().map(Into::into).collect();
        let ours = HostList::parse(&list).unwrap().expand(1 << 20).unwrap();
        assert_eq!(BTreeSet::from_iter(ours), theirs, "{list}");

        let globs: Vec<_> = alternatives(&list, Subject::Host)
            .unwrap()
            .iter()
            .map(|one| one.to_glob())
            .collect();
        let globs: Vec<_> = globs
            .iter()
            .map(|text| (text, Glob::parse(text).unwrap()))
            .collect();
        for host in seen.iter().take(300).chain(&theirs) {
            let matches = |(text, glob): &(&String, Option<Glob>)| {
                glob.as_ref()
                    .map_or(*text == host, |glob| glob.matches(host))
            };
            assert_eq!(
                globs.iter().any(matches),
                theirs.contains(host),
                "{host} in {list}"
            );
        }
        seen = theirs;
    }
}

#[test]
#[ignore = "needs nodeset, from clustershell"]
fn generated_lists_mean_what_they_mean_to_nodeset() {
    let nodeset = |list: &str| output(Command::new("/usr/bin/nodeset").args(["--expand", list]));
    compare_with(nodeset, &[",", ", ", "!", "&", "^"], 150);
}

#[test]
#[ignore = "needs scontrol, from slurm-client, and unshare"]
fn generated_lists_mean_what_they_mean_to_slurm() {
    let config = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&config, "ClusterName=test\nSlurmctldHost=localhost\n").unwrap();
    let scontrol = |list: &str| {
        let mut command = Command::new("unshare");
        output(
            command
                .args(["--net", "scontrol", "show", "hostnames", list])
                .env("SLURM_CONF", config.path()),
        )
    };
    compare_with(scontrol, &[",", " ", ", "], 500);
}
