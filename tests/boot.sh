#!/usr/bin/env bash
# Boots a throw-away copy of this machine, called head1, with its own systemd and only loopback, and runs script.sh
# from the given folder in it. What the script prints goes to "log" in that folder. It needs root.
set -euo pipefail
[[ -v SSS_IN_NAMESPACE ]] || SSS_IN_NAMESPACE=1 exec unshare --mount "$0" "$@"
folder=$(realpath "$1")
layers=$folder/layers
mkdir "$layers"
mount -t tmpfs layers "$layers"
mkdir "$layers"/{upper,work,root}
mount -t overlay root -o "lowerdir=/,upperdir=$layers/upper,workdir=$layers/work" "$layers/root"
echo head1 >"$layers/root/etc/hostname"
echo "127.0.0.1 localhost head1" >"$layers/root/etc/hosts"
# The copy must not inherit the configuration or the state of an SSS on this machine.
rm -rf "$layers"/root/{etc/sss,etc/sss.conf,var/lib/sss-cluster,root/.config/sss}
# Slim images drop man pages from every package.
rm -f "$layers"/root/etc/dpkg/dpkg.cfg.d/*
cat >"$layers/root/etc/systemd/system/script.service" <<END
[Unit]
Wants=dbus.service
SuccessAction=exit
FailureAction=exit
[Service]
Type=oneshot
TimeoutStartSec=240
Environment=HOME=/root
WorkingDirectory=/mnt
StandardOutput=file:/mnt/log
ExecStart=/bin/bash -euxo pipefail script.sh
END

# With no systemd outside to make one, the container needs a control group that nothing else is in.
options=() groups=()
if [[ ! -d /run/systemd/system ]]; then
    options=(--keep-unit)
    for hierarchy in /sys/fs/cgroup{,/unified,/systemd}; do
        [[ ! -f $hierarchy/cgroup.procs ]] || groups+=("$hierarchy/sss-test-$$")
    done
    mkdir "${groups[@]}"
    trap 'find "${groups[@]}" -depth -type d -delete' EXIT
fi
(
    for group in "${groups[@]}"; do echo 0 >"$group/cgroup.procs"; done
    exec timeout --kill-after=10 300 systemd-nspawn --quiet --boot --directory "$layers/root" --machine "sss-test-$$" \
        --private-network --register=no --link-journal=no --resolv-conf=off --console=pipe --bind "$folder:/mnt" \
        "${options[@]}" -- --unit=script.service </dev/null
)
