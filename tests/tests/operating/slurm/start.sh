# shellcheck shell=bash
# Starts a Slurm controller and three nodes on the booted copy of this machine.

# Slurm resolves no name while loopback has the only address.
ip address add 10.9.0.1/32 dev lo
install -d -o slurm /var/spool/ctld
install -m 644 /dev/stdin /etc/slurm/slurm.conf <<'END'
ClusterName=test
SlurmctldHost=head1(127.0.0.1)
SlurmUser=slurm
StateSaveLocation=/var/spool/ctld
SlurmdSpoolDir=/var/spool/slurmd-%n
SlurmdPidFile=/run/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
MpiDefault=none
MailProg=/bin/true
SchedulerParameters=batch_sched_delay=0,sched_interval=1
NodeName=node[001-003] NodeHostname=head1 NodeAddr=127.0.0.1 Port=17001-17003
PartitionName=batch Nodes=ALL Default=YES
END
systemctl start munge slurmctld
for node in node00{1..3}; do
    systemd-run --unit "slurmd-$node" slurmd -D -N "$node"
done

# A webhook that fails twice.
cat >webhook.py <<'END'
import http.server

class Hook(http.server.BaseHTTPRequestHandler):
    failures = 2

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        Hook.failures -= 1
        if Hook.failures < 0:
            open("/mnt/posted", "ab").write(body)
        self.send_response(200 if Hook.failures < 0 else 503)
        self.end_headers()

http.server.HTTPServer(("localhost", 8080), Hook).serve_forever()
END
systemd-run python3 /mnt/webhook.py
