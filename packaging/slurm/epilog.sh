#!/bin/sh
# Publishes job-ended: from slurmd as Epilog, and from slurm as EpilogSlurmctld. The data is the job's id.
# Slurm does not tell an epilog how the job ended. On the controller, jobcomp.sh knows.
case ${SLURM_SCRIPT_CONTEXT:-} in
epilog_slurmd) from=slurmd details="nodes=${SLURMD_NODENAME:-}" ;;
*) from=slurm details="nodes=${SLURM_JOB_NODELIST:-} exit=${SLURM_JOB_EXIT_CODE2:-}" ;;
esac
array=${SLURM_ARRAY_JOB_ID:+" array_job=$SLURM_ARRAY_JOB_ID array_task=${SLURM_ARRAY_TASK_ID:-}"}
"${0%/*}/publish.sh" "$from" job-ended --body "user=${SLURM_JOB_USER:-} $details$array" -- "${SLURM_JOB_ID:-}"
exit 0
