#!/usr/bin/env bash
# Installs the programs that the ignored tests need, and runs those tests. Arguments select tests by name.
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=tests/packages.sh
source tests/packages.sh
install_packages bsdutils chromium chromium-driver clustershell curl dbus default-jdk-headless dpkg-dev g++ \
    libffi-platypus-perl libjna-java libxml2-utils man-db mount openssl pkg-config procps prometheus python3-venv rpm \
    systemd-container util-linux valgrind
install_packages dovecot-pop3d dovecot-submissiond iproute2 opensmtpd

cargo test --workspace --tests -- --ignored "$@"
