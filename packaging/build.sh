#!/usr/bin/env bash
# Builds the .deb and the .rpm in target/packages, or only the kinds that are named: build.sh [deb] [rpm]
# SSS_PROGRAMS names a folder of programs that are already built, and SSS_PACKAGES another place for the result.
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022

readonly SUMMARY="Service directory and event manager for compute clusters"
readonly DESCRIPTION="Components register, find each other by name, and exchange events that are never silently lost."
target=${CARGO_TARGET_DIR:-target}
programs=${SSS_PROGRAMS:-$target/release}
packages=$(realpath --canonicalize-missing "${SSS_PACKAGES:-$target/packages}")

fail() {
    echo "$0: $1" >&2
    exit 1
}

check_tools() {
    case $1 in
    deb) command -v dpkg-shlibdeps >/dev/null || fail "the .deb needs the package dpkg-dev; or build only the rpm" ;;
    rpm) command -v rpmbuild >/dev/null || fail "the .rpm needs rpmbuild, from the package rpm or rpm-build; or build only the deb" ;;
    *) fail "there is no kind of package called $1; name deb, rpm or neither" ;;
    esac
}

# Lays out the files that both packages hold: stage ROOT LIBDIR
stage() {
    local share=$1/usr/share
    install -D --strip -t "$1/usr/bin" "$programs"/sss-{ctl,service-directory,event-manager,gateway}
    install -D -m 644 -t "$1/usr/lib/systemd/system" packaging/systemd/*
    install -D -t "$share/sss/slurm" packaging/slurm/*
    install -D -m 644 -t "$share/sss" packaging/prometheus/*
    install -D -m 644 -t "$share/doc/sss" docs/*
    install -d "$1/etc/sss"
    DESTDIR=$1 SSS_PROGRAMS=$programs ssslib/install.sh /usr "$2"
    strip --strip-unneeded "$1$2/libsss.so"
    strip --strip-debug "$1$2/libsss.a"
    "$programs/sss-ctl" manuals "$share"
    gzip -9n "$share"/man/man1/*
}

build_deb() {
    local root=$scratch/deb needs
    stage "$root" "/usr/lib/$(dpkg-architecture --query DEB_HOST_MULTIARCH)"
    install -D -m 644 /dev/stdin "$root/DEBIAN/triggers" <<<"activate-noawait ldconfig"
    mv "$root"/usr/share/zsh/{site-functions,vendor-completions}
    install -D packaging/scripts/after-install.sh "$root/DEBIAN/postinst"
    install packaging/scripts/before-remove.sh "$root/DEBIAN/prerm"
    # dpkg-shlibdeps works only inside a source package.
    install -D /dev/null "$scratch/debian/control"
    needs=$(cd "$scratch" && dpkg-shlibdeps -O "$root"/usr/bin/*)
    cat >"$root/DEBIAN/control" <<END
Package: sss
Version: $version
Architecture: $(dpkg --print-architecture)
Maintainer: ${SSS_MAINTAINER:-Local build <root@localhost>}
Section: admin
Priority: optional
Installed-Size: $(du -sk "$root/usr" | cut -f1)
Depends: ${needs#*=}, passwd, procps
Description: $SUMMARY
 $DESCRIPTION
END
    dpkg-deb --root-owner-group -Zgzip --build "$root" "$packages" >/dev/null
}

build_rpm() {
    local root=$scratch/rpm
    stage "$root" "$(rpm --eval '%_libdir')"
    cat >"$scratch/sss.spec" <<END
Name: sss
Version: $version
Release: 1
Summary: $SUMMARY
License: Unspecified
Requires(post): /usr/sbin/useradd

%description
$DESCRIPTION

%post
$(tail -n +2 packaging/scripts/after-install.sh)

%preun
$(tail -n +2 packaging/scripts/before-remove.sh)

%files
%dir /etc/sss
%dir /usr/share/sss
%dir /usr/share/sss/slurm
%dir /usr/share/doc/sss
$(cd "$root" && find usr ! -type d -printf '/%p\n')
END
    rpmbuild --quiet -bb --buildroot "$root" --define "_topdir $scratch/top" --define "_rpmdir $packages" \
        --define "_build_name_fmt %%{NAME}-%%{VERSION}-%%{RELEASE}.%%{ARCH}.rpm" --define "_build_id_links none" \
        --define "_binary_payload w6.gzdio" "$scratch/sss.spec"
}

(($#)) || set -- deb rpm
for kind in "$@"; do check_tools "$kind"; done
[[ -v SSS_PROGRAMS ]] || command -v protoc >/dev/null || fail "etcd support needs protobuf-compiler and libprotobuf-dev"
[[ -v SSS_PROGRAMS ]] || cargo build --release --locked --features etcd
version=$("$programs/sss-ctl" --version | cut -d' ' -f2)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
mkdir -p "$packages"
for kind in "$@"; do
    if [[ $kind == deb ]]; then build_deb; else build_rpm; fi
done
ls "$packages"/sss[-_]"$version"[-_]*
