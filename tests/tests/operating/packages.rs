//! The packages, and the operator's guide run on a booted system.

use std::fs;
use std::process::Command;

use sss_tests::{output, program};
use tempfile::TempDir;

use crate::PROJECT;

const GUIDE: &str = include_str!("../../../docs/operating.md");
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

test "$(sss-ctl -o json get-events --msg node-down --fold | grep -c -F -e 'node[001-002]' -e 'node[003-006]')" = 2
journalctl --sync && test "$(journalctl -t cluster -o cat)" = $'node001 is down\nnode002 is down'
test "$(journalctl -u sss-event-manager | grep -c 'cannot reload')" = 0
mkdir node && cp /etc/sss.conf node/ && cp -r /root/certificates/node007 node/sss
sss-ctl --config node/sss.conf add-location agent-node007 --host node007 --port 1
sss-ctl --config node/sss.conf add-event scheduler job 1 && exit 1

cc greeter.c $(pkg-config --cflags --libs sss) -o greeter
./greeter serve ssl &
sss-ctl wait greeter && ./greeter ask '<stop/>' | grep hello && wait $!

apt-get remove --yes sss
pgrep -u sss && exit 1
test -e /var/lib/sss/event-manager/journal.db
"#;

fn build(kind: &str) -> TempDir {
    let (folder, mut build) = (
        tempfile::tempdir().unwrap(),
        Command::new(format!("{PROJECT}/packaging/build.sh")),
    );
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
    let commands: String = GUIDE
        .split("```sh\n")
        .skip(1)
        .map(|block| block.split_once("```").unwrap().0)
        .collect();
    fs::write(
        folder.path().join("script.sh"),
        commands + CHECKS + "echo all is well\n",
    )
    .unwrap();
    fs::copy(
        format!("{PROJECT}/ssslib/examples/greeter.c"),
        folder.path().join("greeter.c"),
    )
    .unwrap();
    let booted = Command::new(format!("{PROJECT}/tests/boot.sh"))
        .arg(folder.path())
        .output()
        .unwrap();
    let log = fs::read_to_string(folder.path().join("log")).unwrap_or_default();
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
    for program in ["sss-ctl", "sss-service-directory", "sss-event-manager"] {
        for file in [
            format!("bin/{program}"),
            format!("share/man/man1/{program}.1.gz"),
            format!("share/zsh/site-functions/_{program}"),
        ] {
            assert!(files.contains(&format!("/usr/{file}\n")), "{files}");
        }
    }
    assert_eq!(files.matches("/usr/lib/systemd/system/sss-").count(), 2);
    assert!(
        query("--scripts").contains("useradd --system")
            && query("--requires").contains("libc.so.6")
    );
}
