#!/bin/sh
# Both packages run this. It starts nothing, since there is no configuration yet.
set -e
getent group sss >/dev/null || groupadd --system sss
getent passwd sss >/dev/null ||
    useradd --system --gid sss --home-dir /var/lib/sss --no-create-home --shell /usr/sbin/nologin --comment "SSS daemons" sss
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    systemctl try-restart sss-service-directory sss-event-manager || true
fi
