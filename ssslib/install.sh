#!/usr/bin/env bash
# Builds the C library, and installs it with its headers and its pkg-config file: install.sh [PREFIX [LIBDIR]]
# DESTDIR is put before every path, and SSS_PROGRAMS names a folder where the library is already built.
set -euo pipefail
prefix=$(realpath --canonicalize-missing --no-symlinks "${1:-/usr/local}")
libdir=${2:-$prefix/lib}
cd "$(dirname "$0")/.."

[[ -v SSS_PROGRAMS ]] || cargo build --release --locked --package ssslib
built=${SSS_PROGRAMS:-${CARGO_TARGET_DIR:-target}/release}
install -D -m 644 -t "${DESTDIR:-}$libdir" "$built"/libsss.{so,a}
install -D -m 644 -t "${DESTDIR:-}$prefix/include" ssslib/include/*
install -D -m 644 /dev/stdin "${DESTDIR:-}$libdir/pkgconfig/sss.pc" <<END
prefix=$prefix
libdir=$libdir

Name: sss
Description: SSSlib, the wires of the SSS communication layer
Version: $(sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml)
Cflags: -I\${prefix}/include
Libs: -L\${libdir} -lsss
Libs.private: -lpthread -lm -ldl
END
