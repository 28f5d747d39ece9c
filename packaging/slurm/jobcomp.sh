#!/bin/sh
# Publishes job-ended from slurm, with the job's state, as the JobCompLoc of jobcomp/script. The data is the job's id.
NO_VALUE=4294967294

state=${JOBSTATE:-}
# A job that ends and is pending again has been requeued.
[ "$state" != PENDING ] || state=REQUEUED
body="user=${USERNAME:-} nodes=${NODES:-} exit=${EXITCODE:-} state=$state"

[ "${ARRAYJOBID:-0}" = 0 ] || body="$body array_job=$ARRAYJOBID"
# The tasks of an array that are cancelled while pending end as one job, with no task.
[ "${ARRAYTASKID:-$NO_VALUE}" = $NO_VALUE ] || body="$body array_task=$ARRAYTASKID"

"${0%/*}/publish.sh" slurm job-ended --body "$body" -- "${JOBID:-}"
exit 0
