#!/bin/sh
# As EpilogSlurmctld it publishes job-ended, and as Epilog node-job-ended. The data is the job's id.
case ${SLURM_SCRIPT_CONTEXT:-} in
epilog_slurmd) kind=node-job-ended details="nodes=${SLURMD_NODENAME:-}" ;;
*) kind=job-ended details="nodes=${SLURM_JOB_NODELIST:-} exit=${SLURM_JOB_EXIT_CODE2:-}" ;;
esac
"${0%/*}/publish.sh" "$kind" --body "user=${SLURM_JOB_USER:-} $details" -- "${SLURM_JOB_ID:-}"
exit 0
