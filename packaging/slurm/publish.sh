#!/bin/sh
# Takes the arguments of `sss-ctl add-event`, which start with the component and the kind of event.
# A hook that fails or hangs drains its node. So this has a deadline, tells syslog of a failure, and always exits 0.

# Slurm gives its hooks no PATH.
PATH=${PATH:+$PATH:}/usr/local/bin:/usr/bin:/bin
export PATH
deadline=${SSS_HOOK_SECONDS:-0.8}
spool=${SSS_SPOOL:-/var/spool/sss}

publish() {
    if [ -w "$spool" ]; then
        problem=$(sss-ctl add-event --timeout 3 --spool "$spool" "$@" 2>&1 >/dev/null)
        # A full disk must not keep an event from an event manager that is there.
        case $problem in
        *"cannot write to the spool"* | *"as a spool"*) ;;
        *) return ;;
        esac
    fi
    problem=$(sss-ctl add-event --timeout 3 "$@" 2>&1 >/dev/null) && return
    problem="it may be lost, since $spool cannot be written to: $problem"
}

if [ "$1" = --detached ]; then
    shift
    publish "$@"
    if [ -n "$problem" ]; then
        problem="add-event $(printf '%s' "$*" | cut --bytes -300): $problem"
        timeout --kill-after=1 1 logger --tag sss-slurm --priority daemon.warning -- "$problem" 2>/dev/null
        printf '%s\n' "$problem"
    fi
    exit 0
fi

# A hook may have no standard error.
[ -e /dev/fd/2 ] || exec 2>/dev/null
# The work goes on past the deadline, in a session of its own, since Slurm kills what a hook leaves in its group.
if ! setsid --fork "$0" --detached "$@" 2>&1 </dev/null | timeout "$deadline" cat >&2; then
    echo "no answer within $deadline s; the event $2 is published in the background" >&2
fi
exit 0
