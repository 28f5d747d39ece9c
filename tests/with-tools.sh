#!/usr/bin/env bash
# Installs the programs that the ignored tests need, and runs those tests. Arguments select tests by name.
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=tests/packages.sh
source tests/packages.sh
install_packages bsdutils chromium chromium-driver clustershell curl dbus dpkg-dev libxml2-utils man-db mount openssl \
    procps prometheus python3 rpm systemd-container util-linux

cargo test --workspace --tests -- --ignored "$@"
