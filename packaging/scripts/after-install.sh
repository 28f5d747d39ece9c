#!/bin/sh
# Both packages run this. It starts nothing, since there is no configuration yet.
set -e
home=/var/lib/sss-cluster
getent group sss >/dev/null || groupadd --system sss
getent passwd sss >/dev/null ||
    useradd --system --gid sss --home-dir $home --no-create-home --shell /usr/sbin/nologin --comment "SSS daemons" sss

# The Slurm hooks run as root and as SlurmUser, and share these with the user sss.
for folder in /var/spool/sss /var/spool/sss/slurm; do
    [ -e $folder ] || install -d -m 2770 -g sss $folder
done

running=
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    for unit in sss-service-directory sss-event-manager sss-gateway; do
        if systemctl is-active --quiet $unit; then
            running="$running $unit"
            systemctl stop $unit || true
        fi
    done
fi

# The first release gave the user the folder of SSSD as its home, which `userdel --remove` would delete.
# A home can be changed only while its user has no process.
if [ "$(getent passwd sss | cut -d: -f5,6)" = "SSS daemons:/var/lib/sss" ]; then
    usermod --home $home sss || true
fi

for unit in $running; do
    systemctl start "$unit" || true
done
