#!/bin/sh
# As PrologSlurmctld it publishes job-started, and as Prolog node-job-started. The data is the job's id.
case ${SLURM_SCRIPT_CONTEXT:-} in
prolog_slurmd) kind=node-job-started nodes=${SLURMD_NODENAME:-} ;;
*) kind=job-started nodes=${SLURM_JOB_NODELIST:-} ;;
esac
"${0%/*}/publish.sh" "$kind" --body "user=${SLURM_JOB_USER:-} nodes=$nodes" -- "${SLURM_JOB_ID:-}"
exit 0
