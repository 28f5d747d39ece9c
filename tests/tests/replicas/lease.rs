//! A replica's lease in etcd.

use sss_tests::*;

use crate::{on_loopback, start_replica};

/// One of etcd's counters of keep-alive streams, over all members.
fn count(etcd: &Etcd, name: &str, labels: &str) -> f64 {
    let method =
        r#"grpc_method="LeaseKeepAlive",grpc_service="etcdserverpb.Lease",grpc_type="bidi_stream""#;
    let series = format!("grpc_server_{name}_total{{{labels}{method}}}");
    (0..3)
        .map(|member| etcd.metric(member, &series).unwrap())
        .sum()
}

#[test]
#[ignore = "needs etcd"]
fn renewals_share_a_stream_and_a_lease_that_is_gone_is_replaced() {
    let (cluster, etcd) = on_loopback(&[]);
    start_replica(&cluster, &etcd, DIRECTORY, &[]);
    eventually("it has renewed often", || {
        count(&etcd, "msg_received", "") >= 16.0
    });
    let ended: f64 = ["OK", "Canceled", "Unavailable"]
        .map(|code| count(&etcd, "handled", &format!(r#"grpc_code="{code}","#)))
        .iter()
        .sum();
    // A busy machine can make it try another member.
    assert!(ended <= 3.0, "{ended} streams have ended");

    let leases = || {
        etcd.ctl(&["lease", "list"])
            .lines()
            .skip(1)
            .map(String::from)
            .collect::<Vec<_>>()
    };
    let old = leases().remove(0);
    etcd.ctl(&["lease", "revoke", &old]);
    eventually("it leads again", || {
        cluster
            .log(DIRECTORY)
            .matches("service-directory leads")
            .count()
            >= 2
            && cluster.admin(DIRECTORY, "/readyz").0 == 200
    });
    assert!(leases().iter().any(|lease| *lease != old));
}
