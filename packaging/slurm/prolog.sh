#!/bin/sh
# Publishes job-started: from slurm as PrologSlurmctld, and from slurmd as Prolog. The data is the job's id.
case ${SLURM_SCRIPT_CONTEXT:-} in
prolog_slurmd) from=slurmd nodes=${SLURMD_NODENAME:-} ;;
*) from=slurm nodes=${SLURM_JOB_NODELIST:-} ;;
esac
array=${SLURM_ARRAY_JOB_ID:+" array_job=$SLURM_ARRAY_JOB_ID array_task=${SLURM_ARRAY_TASK_ID:-}"}
"${0%/*}/publish.sh" "$from" job-started --body "user=${SLURM_JOB_USER:-} nodes=$nodes$array" -- "${SLURM_JOB_ID:-}"
exit 0
