//! The schema of `sss.conf`.

use super::*;

#[test]
#[ignore = "needs xmllint"]
fn the_configurations_that_init_writes_are_valid() {
    let cluster = Cluster::builder().configure();
    for (name, options) in [
        ("plain", &[][..]),
        ("secure", &["--tls", "--host", "localhost"]),
    ] {
        let folder = cluster.folder().join(name);
        assert!(
            cluster
                .ctl()
                .arg("init")
                .arg(&folder)
                .args(options)
                .output()
                .unwrap()
                .status
                .success()
        );
        assert_valid(
            "sss-conf",
            &fs::read_to_string(folder.join("sss.conf")).unwrap(),
        );
    }
}

#[test]
#[ignore = "needs xmllint"]
fn the_schema_of_the_configuration_agrees_with_its_reader() {
    for (entries, is_valid) in [
        (
            "<location component='c' host='h' port='1' proto='basic' sversion='1' tier='2' meta='m'/>",
            true,
        ),
        (
            "<wire protocol='sssrmap' dialect='chunked'/><wire protocol='munge' socket='/run/munge'/>",
            true,
        ),
        (
            "<location component='c' host='h' port='0' protocol='basic'/>",
            false,
        ),
        (
            "<location component='c' host='h' port='1' protocol='basic' ttl='5'/>",
            false,
        ),
        ("<wire protocol='sssrmap' dialect='gold'/>", false),
        ("<wire secret-file='sss.key'/>", false),
        ("<wire protocol='http'/><wire protocol='http'/>", false),
    ] {
        let text = tag("locations", &[], entries);
        let verdicts = [
            objection("sss-conf", &text).is_none(),
            Config::parse(text.as_bytes(), "sss.conf").is_ok(),
        ];
        assert_eq!(verdicts, [is_valid; 2], "{text}");
    }
}
