#!/usr/bin/env bash
# Fuzzes each named target, or all of them, for FUZZ_SECONDS (300) each. It needs cargo-fuzz and a C++ compiler.
set -euo pipefail
cd "$(dirname "$0")"

targets=("$@")
((${#targets[@]})) || mapfile -t targets < <(cargo fuzz list)
for target in "${targets[@]}"; do
    mkdir -p "corpus/$target"
    # There is no unsafe code for a sanitizer to watch, and without one this works on stable Rust.
    cargo fuzz run --sanitizer none --debug-assertions --release "$target" "corpus/$target" "seeds/$target" -- \
        -max_total_time="${FUZZ_SECONDS:-300}" -max_len=2048 -timeout=5
done
