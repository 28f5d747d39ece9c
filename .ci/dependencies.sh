#!/usr/bin/env bash
# Checks the dependencies against deny.toml: their licences, their sources, and that none is built in two versions.
set -euo pipefail
cd "$(dirname "$0")/.."

version=0.19.0
folder=$PWD/target/tools/cargo-deny-$version
if [[ ! -x $folder/bin/cargo-deny ]]; then
    # conda-forge has it ready-made, which saves minutes.
    if ! { command -v micromamba >/dev/null && micromamba create -q -y -p "$folder" -c conda-forge cargo-deny=$version; }; then
        CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=false \
            cargo install --quiet --locked --root "$folder" cargo-deny@$version
    fi
fi
"$folder/bin/cargo-deny" --locked --workspace check --deny warnings bans licenses sources
