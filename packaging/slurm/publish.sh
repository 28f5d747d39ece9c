#!/bin/sh
# Takes the arguments of `sss-ctl add-event`, which start with the component and the kind of event.
# A hook that fails or hangs drains its node. So this has a deadline, tells syslog of a failure, and always exits 0.

# Slurm gives its hooks no PATH.
PATH=${PATH:+$PATH:}/usr/local/bin:/usr/bin:/bin
export PATH
deadline=${SSS_HOOK_SECONDS:-3}

if ! problem=$(timeout --kill-after=1 "$deadline" sss-ctl add-event "$@" 2>&1 >/dev/null </dev/null); then
    problem="the event $2 may not have been published: ${problem:-no answer within $deadline s}"
    printf '%s\n' "$problem" >&2
    timeout --kill-after=1 1 logger --tag sss-slurm --priority daemon.warning -- "$problem" 2>/dev/null
fi
exit 0
