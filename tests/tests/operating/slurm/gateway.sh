# shellcheck shell=bash
# What must hold after the recipes in the gateway's guide.
test "$(systemd-analyze verify /usr/lib/systemd/system/sss-gateway.service 2>&1)" = ""
systemd-analyze security --threshold=20 --no-pager sss-gateway | tail -1
test "$(ps -o user= -p "$(systemctl show --value --property MainPID sss-gateway)")" = sss
man sss-gateway | grep -e --zone
systemctl reload sss-gateway
curl --fail localhost:7082/readyz
prints '*Gateways:*http://127.0.0.1:7090*' sss-ctl status
prints 192.0.2.5 dig @127.0.0.1 +short nfs.sss
test "$(events backup 'done' home body)" = '{"files": 1200}'

# One node has no slurm.conf, and only DNS tells it where to get one.
systemctl stop slurmd-node00{1..3}
rm -f /etc/resolv.conf
printf 'nameserver 127.0.0.1\nsearch sss\n' | install -m 644 /dev/stdin /etc/resolv.conf
prints '1 1 6817 head1.host.sss.' dig +short _slurmctld._tcp.sss SRV
systemd-run --unit configless --property TemporaryFileSystem=/etc/slurm slurmd -D -N node001
prints '*ClusterName=test*' cat /var/spool/slurmd-node001/conf-cache/slurm.conf

# The script is large enough for Slurm to ask before it sends the body.
{ printf '#!/bin/sh\n# private \033 \351\n' && seq --format '# %.0f' 250000 && echo exit 3; } >job.sh
failed=$(submit --nodelist node001 job.sh)
prints '*"username":"root"*"exit_code":"3:0"*' events slurm job-failed "$failed" body
events slurm job-failed "$failed" body | jq --exit-status 'has("script") | not'

# Slurm keeps a record that got a 503, and sends it again.
systemctl stop sss-event-manager
away=$(submit --nodelist node001 --wait --wrap true)
prints '*sss_gateway_requests_total{status="503"} [1-9]*' curl --silent localhost:7082/metrics
systemctl start sss-event-manager
prints job-completed events slurm '*' "$away" msg

journalctl --unit sss-gateway | grep 'sss_[0-9a-f]\{64\}' && exit 1
apt-get remove --yes sss
pgrep -u sss && exit 1
test -s /etc/sss.tokens
