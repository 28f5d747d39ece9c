#!/usr/bin/env bash
# Checks that today's libraries still have every name of the release: in Rust, in C and in Python.
set -euo pipefail
cd "$(dirname "$0")/../.."

tests/released/build.sh
released=target/released

# Fails if the first file has lines that the second lacks, or has none.
check_kept() {
    local what=$1 before lost
    before=$(sort -u "$2")
    lost=$(comm -23 <(echo "$before") <(sort -u "$3"))
    if [[ -z $before || -n $lost ]]; then
        printf '%s of the release are missing or changed:\n%s\n' "$what" "$lost" >&2
        exit 1
    fi
    echo "$what: all $(wc -l <<<"$before") of the release are kept"
}

# Cargo takes 0.2 for a break, so it would not match the "0.1" in users' manifests.
for manifest in Cargo.toml ssslib/python/Cargo.toml; do
    grep --quiet '^version = "0\.1\.' $manifest || { echo "$manifest must keep a version 0.1.x" >&2 && exit 1; }
done

# It runs for seconds, so optimising it would cost more than it saves.
CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_DEBUG=false \
    cargo install --quiet --locked --root target/tools cargo-semver-checks@0.51.0
target/tools/bin/cargo-semver-checks semver-checks --baseline-root $released/source --release-type minor \
    --package sss-wire --package saga-message --package sss-grid

# The tests build the same targets, so this replaces no file that a running test uses.
cargo build --locked --workspace --bins --examples --lib
symbols() { nm --dynamic --defined-only --format=just-symbols "$1/debug/libsss.so"; }
check_kept "C symbols" <(symbols $released/target) <(symbols target)
declarations() { cc -fpreprocessed -dD -E -P "$1/ssslib/include/sss.h" | tr -s ' '; }
check_kept "Lines of the C header" <(declarations $released/source) <(declarations .)

python3 tests/released/python_names.py $released/source/ssslib/python/sss ssslib/python/sss
