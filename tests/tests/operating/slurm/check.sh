# shellcheck shell=bash
# What must hold after the guide's recipes and its Slurm section.
last_event() { events slurm 'node-*' "$1" msg | tail -1; }
port_of() { sss-ctl -o json get-locations "$1" | jq '.[].port'; }

systemctl restart slurmd-node00{1..3}
for unit in /usr/lib/systemd/system/sss-s{pool,lurm-nodes}.*; do
    test "$(systemd-analyze verify "$unit" 2>&1)" = ""
done

prints "server *:$(port_of web);" cat /etc/web.upstream
systemctl stop "accounts-$((active = $(port_of accounts)))"
prints $((9001 + 9002 - active)) port_of accounts
systemctl stop web
prints "" cat /etc/web.upstream

prints idle sinfo --noheader --format %T
good=$(submit --nodes 2 --wrap true)
prints "user=root nodes=node?001-002? exit=0:0 state=COMPLETED" events slurm job-ended "$good" body
prints $'job-started\njob-ended' events slurm '*' "$good" msg
prints $'job-started\njob-started' events slurmd job-started "$good" msg
prints $'job-ended\njob-ended' events slurmd job-ended "$good" msg

failed=$(submit --wrap 'exit 3')
prints "* exit=3:0 state=FAILED" events slurm job-ended "$failed" body
array=$(submit --array 1-2 --wrap true)
prints "* state=COMPLETED array_job=$array array_task=1" events slurm job-ended $((array + 1)) body
prints "* array_job=$array array_task=1" events slurm job-started $((array + 1)) body
held=$(submit --hold --wrap true)
scancel "$held"
prints "* state=CANCELLED" events slurm job-ended "$held" body

cancelled=$(submit --nodelist node001 --wrap 'sleep 600')
requeued=$(submit --nodelist node002 --wrap 'sleep 600')
crashed=$(submit --nodelist node003 --no-requeue --wrap 'sleep 600')
for job in "$cancelled" "$requeued" "$crashed"; do prints job-started events slurmd '*' "$job" msg; done
scontrol requeuehold "$requeued"
prints "* state=REQUEUED" events slurm job-ended "$requeued" body

# The recipe drains a node that still has a job. No trigger runs for that, or for resuming it.
sss-ctl add-event health-check disk-failing no-such-node node001
prints node-draining last_event node001
prints '*"data":"no-such-node"*"data":"node001"*' cat /mnt/posted
prints '*node001*disk-failing*' sss-ctl get-maintenance
scancel "$cancelled"
prints "* state=CANCELLED" events slurm job-ended "$cancelled" body
prints node-drained last_event node001
scontrol update NodeName=node001 State=RESUME

# One node flaps between two rounds of triggers, and ends up; the other ends down.
scontrol update NodeName=node002 State=DOWN Reason=test
scontrol update NodeName=node002 State=RESUME
for state in DOWN RESUME DOWN; do scontrol update NodeName=node003 State=$state Reason=test; done
prints "* state=NODE_FAIL" events slurm job-ended "$crashed" body
prints '*node-down*node-up' events slurm 'node-*' node002 msg
prints node-down last_event node003
prints node-up last_event node001
# A trigger that comes late is corrected at once.
runuser -u slurm -- /usr/share/sss/slurm/strigger.sh node-up node003
test "$(last_event node003)" = node-down

# With the event manager hung and then away, jobs run, and the timer alone delivers their events.
systemctl kill --signal STOP sss-event-manager
hung=$(submit --wait --wrap true)
systemctl kill --signal KILL sss-event-manager
systemctl stop sss-event-manager
away=$(submit --wait --wrap true)
prints "*job-ended*-- $away: *events wait*" journalctl --identifier sss-slurm --output cat
prints "" sh -c 'pgrep --full "[p]ublish.sh" || true'
systemctl start sss-event-manager
for job in "$hung" "$away"; do
    prints $'job-started\njob-ended' events slurm '*' "$job" msg
    prints $'job-started\njob-ended' events slurmd '*' "$job" msg
done
