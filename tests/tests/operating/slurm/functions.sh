# shellcheck shell=bash
# What the checks on real Slurm share.
trap 'sinfo --Node; sss-ctl get-events; journalctl --lines 60 --no-pager' ERR
set -E

# Waits until a command prints what matches a glob: prints GLOB COMMAND...
prints() {
    local - last deadline=$((SECONDS + 60))
    set +x
    # shellcheck disable=SC2053
    until last=$("${@:2}") && [[ $last == $1 ]]; do
        ((SECONDS < deadline)) || { echo "expected $1, but got $last" && false; }
        sleep 0.2
    done
}
# Prints a field of each event: events COMPONENT KIND DATA FIELD
events() { sss-ctl -o json get-events --component "$1" --msg "$2" --data "$3" | jq --raw-output ".[].$4"; }
submit() { sbatch --parsable --output /dev/null "$@"; }
