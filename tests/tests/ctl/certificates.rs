//! Certificates from a site's own authority, made with OpenSSL.

use std::fs;
use std::time::{Duration, UNIX_EPOCH};

use sss_tests::{Cluster, DIRECTORY, command, output};

use crate::support::Terminal;

/// Shell functions that make a key, a root in `ca.pem`, and a certificate with the given
/// extensions.
const OPENSSL: &str = r#"
key() { openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:${2:-P-256} -out $1.key; }
root() { key ca $1; openssl req -x509 -key ca.key -subj /CN=root -days 900 -out ca.pem; }
issue() {
    printf "$4" >extensions
    openssl req -new -key $1.key -subj /CN=$1 |
        openssl x509 -req -CA $2.pem -CAkey $2.key -days $3 ${4:+-extfile extensions} -out $1.pem
}
"#;

fn cluster_with(script: &str) -> Cluster {
    let cluster = Cluster::builder().wires(&["ssl"]).configure();
    let names = format!(
        "subjectAltName=IP:{}",
        cluster.address(DIRECTORY, "ssl").ip()
    );
    output(
        command("sh", cluster.folder())
            .args(["-ec", &[OPENSSL, script].concat()])
            .env("names", names),
    );
    cluster
}

#[test]
#[ignore = "needs openssl"]
fn a_daemon_whose_certificate_would_be_refused_is_not_ready_and_all_say_why() {
    for (script, cause) in [
        ("root; key host; issue host ca -1 $names", "has expired"),
        (
            "root; key host; issue host ca 9 keyUsage=digitalSignature",
            "has no subjectAltName",
        ),
        (
            r#"root; key host; issue host ca 9 "$names\nextendedKeyUsage=serverAuth""#,
            "both usages, or none",
        ),
        (
            "root P-521; key host; issue host ca 9 $names",
            "P-521 authority",
        ),
    ] {
        let cluster = cluster_with(script);
        cluster.start_daemon(DIRECTORY, &[]);
        let (status, reason) = cluster.admin(DIRECTORY, "/readyz");
        assert!(status == 503 && reason.contains(cause), "{reason}");
        assert!(cluster.log(DIRECTORY).contains(cause));
        cluster.exits(1, "get-locations").says(&[cause]);
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_certificate_that_cannot_be_loaded_is_blamed_in_plain_words() {
    let cluster = cluster_with("root; key host P-521; issue host ca 9 $names");
    assert!(
        cluster
            .failed_start(DIRECTORY, &[])
            .contains("host.pem: the certificate has a P-521 key")
    );

    // Later versions of OpenSSL cannot make version 1 any more.
    let cluster =
        cluster_with("root; key host; issue host ca 9 ''; openssl x509 -in host.pem -text >shown");
    if fs::read_to_string(cluster.folder().join("shown"))
        .unwrap()
        .contains("Version: 1")
    {
        assert!(
            cluster
                .failed_start(DIRECTORY, &[])
                .contains("host.pem: the certificate is X.509 version 1")
        );
    }
}

#[test]
#[ignore = "needs openssl"]
fn the_expiry_is_that_of_the_first_in_the_chain_to_end_and_untidy_files_work() {
    let cluster = cluster_with(
        r#"root; key middle; issue middle ca 3 basicConstraints=CA:true
        key host; issue host middle 400 $names; cat middle.pem >>host.pem
        sed -i 's/^/  /; s/$/ \r/' host.pem host.key"#,
    );
    cluster.start_daemon(DIRECTORY, &[]);
    cluster.run("get-locations");
    let expiry = cluster.metric(DIRECTORY, "sss_certificate_expiry_timestamp_seconds");
    let left = Duration::from_secs_f64(expiry) - UNIX_EPOCH.elapsed().unwrap();
    assert_eq!((left.as_secs_f64() / 86_400.0).round(), 3.0);
}
