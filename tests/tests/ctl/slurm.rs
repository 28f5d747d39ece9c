//! The Slurm hooks, called as Slurm calls them.

use std::path::Path;

use sss_tests::{Cluster, EVENTS, Signal, command, program};

use crate::support::{Printed, Run, Terminal, event_manager};

/// Runs a hook, which must exit 0.
#[track_caller]
fn hook(cluster: &Cluster, line: &str, variables: &[(&str, &str)]) -> Printed {
    let mut words = line.split(' ');
    let mut hook = command(
        Path::new(env!("CARGO_MANIFEST_DIR"))
            .join("../packaging/slurm")
            .join(words.next().unwrap()),
        cluster.folder(),
    );
    hook.args(words)
        .env("PATH", program("sss-ctl").parent().unwrap())
        .env("SSS_CONF", cluster.config_path());
    hook.envs([
        ("SLURM_JOB_ID", "42"),
        ("SLURM_JOB_USER", "$(ann)"),
        ("SLURM_JOB_NODELIST", "n[1-2]"),
        ("SSS_HOOK_SECONDS", "40"),
        ("SSS_SPOOL", "spool"),
    ]);
    Run::start(hook.envs(variables.iter().copied())).exits(0)
}

#[test]
fn they_publish_jobs_and_nodes() {
    let cluster = event_manager(&[]);
    hook(
        &cluster,
        "prolog.sh",
        &[("SLURM_SCRIPT_CONTEXT", "prolog_slurmctld")],
    );
    hook(
        &cluster,
        "prolog.sh",
        &[
            ("SLURM_SCRIPT_CONTEXT", "prolog_slurmd"),
            ("SLURMD_NODENAME", "n1"),
        ],
    );
    hook(
        &cluster,
        "epilog.sh",
        &[
            ("SLURM_SCRIPT_CONTEXT", "epilog_slurmd"),
            ("SLURMD_NODENAME", "n1"),
        ],
    );
    hook(
        &cluster,
        "epilog.sh",
        &[
            ("SLURM_SCRIPT_CONTEXT", "epilog_slurmctld"),
            ("SLURM_JOB_EXIT_CODE2", "1:0"),
        ],
    );
    let cancelled = [
        ("JOBID", "9"),
        ("USERNAME", "ann"),
        ("NODES", "n1"),
        ("EXITCODE", "0:15"),
        ("JOBSTATE", "CANCELLED"),
        ("ARRAYJOBID", "8"),
        ("ARRAYTASKID", "1"),
    ];
    hook(&cluster, "jobcomp.sh", &cancelled);
    hook(&cluster, "strigger.sh node-down n[08-09],login", &[]);
    let events = cluster.json("get-events");
    let lines = events.as_array().unwrap().iter().map(|event| {
        ["component", "msg", "data", "body"]
            .map(|field| event[field].as_str().unwrap_or(""))
            .join("|")
    });
    let expected = [
        "slurm|job-started|42|user=$(ann) nodes=n[1-2]",
        "slurmd|job-started|42|user=$(ann) nodes=n1",
        "slurmd|job-ended|42|user=$(ann) nodes=n1",
        "slurm|job-ended|42|user=$(ann) nodes=n[1-2] exit=1:0",
        "slurm|job-ended|9|user=ann nodes=n1 exit=0:15 state=CANCELLED array_job=8 array_task=1",
        "slurm|node-down|n08|",
        "slurm|node-down|n09|",
        "slurm|node-down|login|",
    ];
    assert_eq!(lines.collect::<Vec<_>>(), expected);
}

/// Slurm's manual: a failing or hanging prolog drains the node.
#[test]
fn they_exit_0_and_say_why_whether_publishing_fails_or_hangs() {
    let cluster = event_manager(&[]);
    cluster.signal(EVENTS, Signal::STOP);
    for line in ["prolog.sh", "epilog.sh", "strigger.sh node-down n1"] {
        hook(&cluster, line, &[("SSS_HOOK_SECONDS", "0.3")]).says(&["no answer within 0.3 s"]);
        hook(&cluster, line, &[("SSS_CONF", "missing.conf")]).says(&["missing.conf"]);
    }
    hook(&cluster, "strigger.sh", &[]).says(&["usage"]);
}

#[test]
fn what_they_could_not_publish_waits_in_the_spool_and_is_reported_with_its_job() {
    let cluster = Cluster::builder().configure();
    std::fs::create_dir(cluster.folder().join("spool")).unwrap();
    hook(&cluster, "prolog.sh", &[]).says(&["job-started", "n[1-2] -- 42", "events wait"]);
    cluster.start_daemon(EVENTS, &[]);
    hook(&cluster, "epilog.sh", &[]);
    assert_eq!(
        cluster.column("get-events", "msg"),
        ["job-started", "job-ended"]
    );
}
