//! The soak run. Both stores are here, so that one command runs them side by side.

use sss_tests::{in_own_network, soak};

#[test]
#[ignore = "runs beside the soak of the replicas"]
fn on_sqlite() {
    soak::on_sqlite();
}

#[test]
#[ignore = "needs root, iproute2 and etcd"]
fn on_replicas() {
    in_own_network(soak::on_replicas);
}
