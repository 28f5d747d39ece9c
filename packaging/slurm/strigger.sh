#!/bin/sh
# Publishes an event of one kind for each node: strigger.sh KIND NODES. Slurm adds NODES to the trigger's arguments.

# Slurm runs a trigger with no standard files, and some tools fail on that.
[ -e /dev/fd/2 ] || exec 2>/dev/null
exec </dev/null >/dev/null

if [ $# -ne 2 ]; then
    echo "usage: $0 KIND NODES" >&2
    exit 0
fi
# Triggers run late and side by side, so what one says may no longer be true. nodes.sh corrects that, where it can.
case $1 in
node-down | node-up | node-drained) "${0%/*}/nodes.sh" "$1" "$2" && exit 0 ;;
esac
"${0%/*}/publish.sh" slurm "$1" --each -- "$2"
exit 0
