#!/bin/sh
# Publishes job-ended: from slurm as EpilogSlurmctld, and from slurmd as Epilog. The data is the job's id.
case ${SLURM_SCRIPT_CONTEXT:-} in
epilog_slurmd) from=slurmd details="nodes=${SLURMD_NODENAME:-}" ;;
*) from=slurm details="nodes=${SLURM_JOB_NODELIST:-} exit=${SLURM_JOB_EXIT_CODE2:-}" ;;
esac
"${0%/*}/publish.sh" "$from" job-ended --body "user=${SLURM_JOB_USER:-} $details" -- "${SLURM_JOB_ID:-}"
exit 0
