//! The real Prometheus reads both ports.

use std::fs::{self, File};
use std::process::{Command, Stdio};

use serde_json::Value;
use sss_tests::*;

use crate::PROJECT;

#[test]
#[ignore = "needs promtool, from prometheus"]
fn promtool_finds_nothing_wrong_and_the_alerts_use_real_metrics() {
    let cluster = Cluster::builder().wires(&["challenge", "ssl"]).start();
    let mut all = String::new();
    let gateway = cluster.gateway();
    let daemons = [DIRECTORY, EVENTS].map(|daemon| cluster.address(daemon, "admin"));
    for admin in daemons.into_iter().chain([gateway.admin]) {
        let path = cluster.folder().join("metrics");
        let (_, text) = http(admin, "GET /metrics", "");
        assert!(
            text.lines()
                .all(|line| line.starts_with("sss_") || line.starts_with('#'))
        );
        fs::write(&path, &text).unwrap();
        assert_eq!(
            output(
                Command::new("promtool")
                    .args(["check", "metrics"])
                    .stdin(File::open(path).unwrap())
            ),
            ""
        );
        all += &text;
    }
    let alerts = format!("{PROJECT}/packaging/prometheus/alerts.yml");
    output(Command::new("promtool").args(["check", "rules", &alerts]));
    let rules = fs::read_to_string(alerts).unwrap();
    // The replicas' tests see the series for etcd.
    let is_metric = |word: &&str| word.starts_with("sss_") && !word.starts_with("sss_etcd_");
    for name in rules.split([' ', '(', '[']).filter(is_metric) {
        assert!(
            all.contains(&format!("# TYPE {name} ")),
            "there is no {name}"
        );
    }
}

#[test]
#[ignore = "needs promtool, from prometheus"]
fn a_daemon_that_is_down_raises_an_alert_and_another_target_does_not() {
    let folder = tempfile::tempdir().unwrap();
    let rules = format!(
        r#"
rule_files: [{PROJECT}/packaging/prometheus/alerts.yml]
tests:
- interval: 1m
  input_series:
  - {{series: 'up{{job="sss", instance="never-started"}}', values: '0+0x20'}}
  - {{series: 'up{{job="heads", instance="died"}}', values: '1 1 0+0x18'}}
  - {{series: 'sss_build_info{{job="heads", instance="died"}}', values: '1 1 stale'}}
  - {{series: 'up{{job="heads", instance="printer"}}', values: '0+0x20'}}
  promql_expr_test:
  - expr: count by (instance) (ALERTS{{alertname="SssDown", alertstate="firing"}})
    eval_time: 15m
    exp_samples:
    - {{labels: '{{instance="never-started"}}', value: 1}}
    - {{labels: '{{instance="died"}}', value: 1}}
"#
    );
    let path = folder.path().join("test.yml");
    fs::write(&path, rules).unwrap();
    output(Command::new("promtool").args(["test", "rules"]).arg(path));
}

#[test]
#[ignore = "needs prometheus"]
fn prometheus_discovers_both_daemons_and_scrapes_them() {
    let cluster = Cluster::start();
    for daemon in [DIRECTORY, EVENTS] {
        let admin = cluster.address(daemon, "admin");
        cluster.register(
            "exporter",
            &[
                ("host", &admin.ip().to_string()),
                ("port", &admin.port().to_string()),
                ("meta", daemon),
            ],
        );
    }
    let configuration = format!(
        "global: {{scrape_interval: 1s}}\nscrape_configs:\n- job_name: found\n  \
         http_sd_configs: [{{url: 'http://{}/sd/prometheus?component=exporter'}}]\n  \
         relabel_configs: [{{source_labels: [__meta_sss_meta], target_label: daemon}}]\n",
        cluster.address(DIRECTORY, "admin")
    );
    fs::write(cluster.folder().join("prometheus.yml"), configuration).unwrap();
    let address = cluster.address(DIRECTORY, "http");
    let mut prometheus = Command::new("prometheus");
    prometheus.args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        &format!("--web.listen-address={address}"),
    ]);
    let _prometheus = Process::spawn(
        prometheus
            .current_dir(cluster.folder())
            .stderr(Stdio::null()),
    );
    for (series, daemon, value) in [
        ("sss_locations", DIRECTORY, "4"),
        ("sss_events_published_total", EVENTS, "2"),
    ] {
        let query = || {
            let answer: Value = serde_json::from_str(
                &http(address, &format!("GET /api/v1/query?query={series}"), "").1,
            )
            .unwrap_or_default();
            let found = &answer["data"]["result"][0];
            [found["metric"]["daemon"].clone(), found["value"][1].clone()]
        };
        eventually_equal(query, [daemon, value]);
    }
}
