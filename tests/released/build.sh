#!/usr/bin/env bash
# Builds the released commit in target/released: its files in source/, and its programs in target/debug/.
set -euo pipefail
cd "$(dirname "$0")/../.."

commit=$(<tests/released/commit)
folder=target/released
mkdir -p $folder
# Test programs that run side by side each call this.
exec 9>$folder/lock
flock 9

if [[ $(cat $folder/commit 2>/dev/null) != "$commit" ]]; then
    rm -rf $folder/source
    mkdir $folder/source
    git archive "$commit" | tar --extract --touch --directory $folder/source
    echo "$commit" >$folder/commit
fi
cd $folder/source
cargo build --locked --features etcd --target-dir ../target
