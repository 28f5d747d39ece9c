#!/usr/bin/env bash
# Installs the programs that the ignored tests need, and runs those and the tests on etcd. Arguments select tests by name.
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=tests/packages.sh
source tests/packages.sh
install_packages bsdutils chromium chromium-driver clustershell curl dbus default-jdk-headless dpkg-dev g++ \
    libffi-platypus-perl libjna-java libxml2-utils man-db mount openssl pkg-config procps prometheus python3-venv rpm \
    systemd-container util-linux valgrind
install_packages dovecot-pop3d dovecot-submissiond etcd-client etcd-server iproute2 libprotobuf-dev opensmtpd \
    faketime jq munge protobuf-compiler slurm-client slurmctld slurmd
install_packages bind9-dnsutils dnsmasq-base prometheus-alertmanager slurm-wlm-elasticsearch-plugin unbound

cargo test --workspace --features etcd --tests -- --ignored "$@"

# The daemons' tests again, each through a follower, but for those about a state folder, its disk or having none.
skipped=(a_state_folder in_memory has_lost_its_state docs::)
SSS_TEST_ON_ETCD=1 cargo test --workspace --features etcd --test daemons -- "${skipped[@]/#/--skip=}" "$@"
