# shellcheck shell=bash
# An ordinary user runs the commands of the users' guide, in session.sh, on a cluster that uses munge.
useradd --create-home ada
as_ada() { runuser --login ada --command "$1"; }
test "$(as_ada 'find /etc/munge /etc/sss* -type f -readable || true' | sort | xargs)" = "/etc/sss-users.xml /etc/sss.conf"

head --bytes 20M /dev/urandom | install --owner ada /dev/stdin /home/ada/results.dat
install --owner ada session.sh /home/ada/
systemctl restart slurmd-node00{1..3}
as_ada 'sh -e session.sh'
cmp /home/ada/{results,copy}.dat

job=$(events ada/copier copied '*' data)
prints 'user=ada *state=COMPLETED*' events slurm job-ended "$job" body
prints $'user=ada *\nuser=ada *' events slurmd job-ended "$job" body
as_ada 'sss-ctl add-event slurm node-down node001' && exit 1
as_ada 'sss-ctl get-events --component slurm' | grep job-started

scontrol update NodeName=node003 State=DRAIN Reason=test
systemctl start sss-slurm-nodes.service
prints node-drained events slurm '*' node003 msg
