#!/bin/sh
# dpkg says "remove" and rpm "0" unless this is an upgrade. The state and the configuration stay.
set -e
if [ -d /run/systemd/system ] && { [ "$1" = remove ] || [ "$1" = 0 ]; }; then
    systemctl disable --now sss-gateway sss-service-directory sss-event-manager sss-spool.timer sss-slurm-nodes.timer || true
fi
