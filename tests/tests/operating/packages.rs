//! The packages, and the operator's guide run on a booted system.

use std::fs;
use std::path::Path;
use std::process::Command;

use sss_tests::{Build, output, program};
use tempfile::TempDir;

use crate::PROJECT;

const GUIDE: &str = include_str!("../../../docs/operating.md");
const RECIPES: &str = include_str!("../../../docs/recipes.md");
const SLURM_GUIDE: &str = include_str!("../../../docs/slurm.md");
const MONITORING_GUIDE: &str = include_str!("../../../docs/monitoring.md");
const SECURITY_GUIDE: &str = include_str!("../../../docs/security.md");
const USERS_GUIDE: &str = include_str!("../../../docs/users.md");
const GATEWAY_GUIDE: &str = include_str!("../../../docs/gateway.md");
/// A hardened site, on which SSSD has its folder.
const PRELUDE: &str = "
mkdir -p /var/lib/sss/pipes && touch /var/lib/sss/pipes/nss
umask 027
sssd_file=$(stat --format %i /var/lib/sss/pipes/nss)
";
/// What must hold after the guide.
const CHECKS: &str = r#"
for daemon in service-directory event-manager; do
    test "$(systemd-analyze verify /usr/lib/systemd/system/sss-$daemon.service 2>&1)" = ""
    systemd-analyze security --threshold=20 --no-pager sss-$daemon | tail -1
    test "$(ps -o user= -p "$(systemctl show --value --property MainPID sss-$daemon)")" = sss
    test "$(systemctl show --value --property NRestarts sss-$daemon)" = 0
    man sss-$daemon | grep -e --durability
done
man sss-ctl-watch | grep -e --cursor-file
source /usr/share/bash-completion/completions/sss-ctl
COMP_WORDS=(sss-ctl get-l) COMP_CWORD=1 && _sss__ctl sss-ctl get-l sss-ctl && test "${COMPREPLY[*]}" = get-locations

test "$(sss-ctl -o json get-events --msg node-down --fold | grep -c -F 'node[001-002]')" = 1
journalctl --sync && test "$(journalctl -t cluster -o cat)" = $'node001 is down\nnode002 is down'
test "$(journalctl -u sss-event-manager | grep -c 'cannot reload')" = 0
test "$(find /var/lib/sss -type f -printf %i)" = "$sssd_file"
test -d /var/lib/sss-cluster/event-manager/history
journalctl -u sss-event-manager | grep 'copied or restored'
test "$(getent passwd sss | cut -d: -f6)" = /var/lib/sss-cluster

echo mistake >>/etc/sss.conf
systemctl reload sss-event-manager && exit 1
sed -i '$d' /etc/sss.conf
systemctl reload sss-event-manager
journalctl --sync && journalctl -u sss-event-manager --priority err | grep 'cannot reload'

fed() { sss-ctl -o json get-events --component syslog --data "$1" | grep -c syslog || true; }
feed() { logger --priority err "$1" && until [ "$(fed "$1")" != 0 ]; do sleep 0.2; done; }
feed before
systemctl stop feed-journal && logger --priority err meanwhile && systemctl start feed-journal
feed after
test "$(fed before) $(fed meanwhile) $(fed after)" = "1 1 1"

mkdir node && cp /etc/sss.conf node/ && cp -r /root/certificates/node007 node/sss
sss-ctl --config node/sss.conf add-location agent-node007 --host node007 --port 1
sss-ctl --config node/sss.conf add-event scheduler job 1 && exit 1

cc greeter.c $(pkg-config --cflags --libs sss) -o greeter
./greeter serve ssl &
sss-ctl wait greeter && ./greeter ask '<stop/>' | grep hello && wait $!

apt-get remove --yes sss
pgrep -u sss && exit 1
test -e /var/lib/sss-cluster/event-manager/journal.db
"#;

fn build(kind: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let mut build = Command::new(format!("{PROJECT}/packaging/build.sh"));
    output(
        build
            .arg(kind)
            .env("SSS_PROGRAMS", program(""))
            .env("SSS_PACKAGES", folder.path()),
    );
    folder
}

#[test]
#[ignore = "needs root, dpkg-dev and systemd-container"]
fn the_guides_commands_work_with_the_deb_under_systemd() {
    let folder = build("deb");
    let greeter = format!("{PROJECT}/ssslib/examples/greeter.c");
    fs::copy(greeter, folder.path().join("greeter.c")).unwrap();
    let script = [
        PRELUDE,
        &guide_commands("## Install", "### On a Slurm"),
        &commands_in(RECIPES, "## Register a service", "## List a service"),
        &all_commands(MONITORING_GUIDE),
        &all_commands(SECURITY_GUIDE),
        &guide_commands("## Back up", "### From the first release"),
        &guide_commands("## Troubleshoot", "| Symptom"),
        CHECKS,
    ];
    run_booted(folder.path(), &script.concat());
}

#[test]
#[ignore = "needs root, dpkg-dev, systemd-container and the git history"]
fn an_upgrade_finds_the_state_of_the_first_release_where_it_is() {
    let folder = build("deb");
    let mut build = Command::new(format!(
        "{PROJECT}/target/released/source/packaging/build.sh"
    ));
    build
        .arg("deb")
        .env("SSS_PROGRAMS", Build::Released.program(""));
    output(build.env("SSS_PACKAGES", folder.path().join("released")));
    let install =
        guide_commands("## Install", "### On a Slurm").replace("./sss_", "./released/sss_");
    let backup = guide_commands("### From the first release", "## Uninstall");
    let before = "
        tar --list --file /root/sss-format-1.tar var/lib/sss/event-manager/journal.db
        sss-ctl add-event nsm before upgrade
        dpkg --install ./sss_*.deb
        sss-ctl add-event nsm after upgrade
    ";
    let after = r#"
        test "$(sss-ctl -o json get-events --data upgrade | grep -c nsm)" = 2
        test -e /var/lib/sss/event-manager/journal.db
        test -d /var/lib/sss/event-manager/history
        test ! -e /var/lib/sss-cluster/event-manager/journal.db
        test "$(stat --format %i /var/lib/sss/pipes/nss)" = "$sssd_file"
        test "$(getent passwd sss | cut -d: -f6)" = /var/lib/sss-cluster
    "#;
    let restore = guide_commands("## Back up", "## Upgrade");
    // The first release did not work under a stricter umask.
    let umask = "umask 022\n";
    let script = [PRELUDE, umask, &install, &backup, before, &restore, after];
    run_booted(folder.path(), &script.concat());
}

#[test]
#[ignore = "needs root, dpkg-dev, systemd-container, jq and Slurm"]
fn the_guides_recipes_and_hooks_work_with_real_slurm() {
    let script = [
        PRELUDE,
        include_str!("slurm/start.sh"),
        &guide_commands("## Install", "### On a Slurm"),
        &all_commands(RECIPES.split_once("## List a service").unwrap().1),
        &all_commands(SLURM_GUIDE),
        include_str!("slurm/functions.sh"),
        include_str!("slurm/check.sh"),
    ];
    run_booted(build("deb").path(), &script.concat());
}

#[test]
#[ignore = "needs root, dpkg-dev, systemd-container, dig, jq, and Slurm with jobcomp/elasticsearch"]
fn the_gateways_recipes_work_from_the_deb_with_real_slurm() {
    let script = [
        PRELUDE,
        include_str!("slurm/start.sh"),
        &guide_commands("## Install", "### On a Slurm"),
        &commands_in(GATEWAY_GUIDE, "## On a cluster", "## Routes"),
        include_str!("slurm/functions.sh"),
        include_str!("slurm/gateway.sh"),
    ];
    run_booted(build("deb").path(), &script.concat());
}

#[test]
#[ignore = "needs root, dpkg-dev, systemd-container, jq and Slurm"]
fn on_munge_a_user_with_no_key_sends_a_file_within_a_real_slurm_job() {
    let folder = build("deb");
    let job = commands_in(USERS_GUIDE, "## In a job", "## Rules");
    fs::write(folder.path().join("session.sh"), job).unwrap();
    let script = [
        PRELUDE,
        include_str!("slurm/start.sh"),
        &guide_commands("### On a Slurm", "## Back up"),
        &all_commands(SLURM_GUIDE),
        include_str!("slurm/functions.sh"),
        include_str!("slurm/users.sh"),
    ];
    run_booted(folder.path(), &script.concat());
}

/// The operator's guide's commands between two places in it.
fn guide_commands(from: &str, to: &str) -> String {
    commands_in(GUIDE, from, to)
}

fn commands_in(page: &str, from: &str, to: &str) -> String {
    let part = page.split_once(from).unwrap().1.split_once(to).unwrap().0;
    all_commands(part)
}

fn all_commands(text: &str) -> String {
    let blocks = text.split("```sh\n").skip(1);
    blocks
        .map(|block| block.split_once("```").unwrap().0)
        .collect()
}

fn run_booted(folder: &Path, script: &str) {
    fs::write(
        folder.join("script.sh"),
        format!("{script}\necho all is well\n"),
    )
    .unwrap();
    let booted = Command::new(format!("{PROJECT}/tests/boot.sh"))
        .arg(folder)
        .output()
        .unwrap();
    let log = fs::read_to_string(folder.join("log")).unwrap_or_default();
    assert!(
        log.ends_with("\nall is well\n"),
        "{log}\n{}",
        String::from_utf8_lossy(&booted.stderr)
    );
}

#[test]
#[ignore = "needs rpm"]
fn the_rpm_has_the_programs_their_units_and_their_user() {
    let folder = build("rpm");
    let package = fs::read_dir(&folder)
        .unwrap()
        .next()
        .unwrap()
        .unwrap()
        .path();
    let query = |what| {
        output(
            Command::new("rpm")
                .args(["--query", "--package", what])
                .arg(&package),
        )
    };
    let files = query("--list");
    for program in [
        "sss-ctl",
        "sss-service-directory",
        "sss-event-manager",
        "sss-gateway",
    ] {
        for file in [
            format!("bin/{program}"),
            format!("share/man/man1/{program}.1.gz"),
            format!("share/zsh/site-functions/_{program}"),
        ] {
            assert!(files.contains(&format!("/usr/{file}\n")), "{files}");
        }
    }
    assert_eq!(files.matches("/usr/lib/systemd/system/sss-").count(), 7);
    assert!(
        query("--scripts").contains("useradd --system")
            && query("--requires").contains("libc.so.6")
    );
}
