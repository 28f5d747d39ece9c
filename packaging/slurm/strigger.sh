#!/bin/sh
# Publishes an event of one kind for each node: strigger.sh KIND NODES. Slurm adds NODES to the trigger's arguments.
if [ $# -eq 2 ]; then
    "${0%/*}/publish.sh" slurm "$1" --each -- "$2"
else
    echo "usage: $0 KIND NODES" >&2
fi
exit 0
