#!/usr/bin/env bash
# Installs the programs that the ignored tests need, and runs those tests. Arguments select tests by name.
set -euo pipefail
cd "$(dirname "$0")/.."

# shellcheck source=tests/packages.sh
source tests/packages.sh
install_packages bsdutils libxml2-utils mount openssl util-linux

cargo test --workspace --tests -- --ignored "$@"
