#!/bin/sh
# Publishes an event for each node whose state in Slurm is not that of its last event: nodes.sh [KIND NODES].
# A trigger's own event, if given, goes first. A failure means that nothing was published.

PATH=${PATH:+$PATH:}/usr/local/bin:/usr/bin:/bin
hooks=$(dirname "$(realpath "$0")")
folder=${SSS_SPOOL:-/var/spool/sss}/slurm
# No job waits for this, and its events must reach the spool in order.
export SSS_HOOK_SECONDS="${SSS_HOOK_SECONDS:-30}"

# Prints "NODE KIND" for each node whose state is known.
present_states() {
    states=$(timeout 20 sinfo --all --Node --noheader --Format 'NodeList: ,StateComplete: ') || return
    printf '%s\n' "$states" | awk '
        { state = "+" tolower($2) "+" }
        state ~ /\+down\+/ { print $1, "node-down"; next }
        state ~ /\+(drain|fail)\+/ {
            print $1, (state ~ /\+(allocated|mixed|completing)\+/ ? "node-draining" : "node-drained")
            next
        }
        state ~ /\+(idle|allocated|mixed)\+/ && state !~ /\+not_responding\+/ { print $1, "node-up" }'
}

# Of lines of "NODE KIND", keeps the first for each node.
first_of_each() {
    awk 'NF == 2 && !seen[$1]++'
}

# Prints the present states that differ from the given last events. A node with no event yet counts as up.
changes_from() {
    { printf '%s\n--\n' "$1" && present_states | first_of_each; } | awk '
        $0 == "--" { is_present = 1; next }
        !is_present { last[$1] = $2; next }
        $2 != ($1 in last ? last[$1] : "node-up")'
}

remember() {
    draft=$(mktemp "$folder/draft.XXXXXX") || return
    printf '%s\n' "$@" | first_of_each >"$draft" &&
        chmod 640 "$draft" &&
        mv -f "$draft" "$folder/last-events"
    rm -f "$draft"
}

if ! [ -w "$folder" ] || ! command -v sinfo >/dev/null; then
    [ $# -eq 2 ] || echo "$0 needs sinfo, and the right to write to $folder" >&2
    exit 1
fi
exec 9<"$folder"
flock 9 || exit

last=
[ ! -e "$folder/last-events" ] || last=$(cat "$folder/last-events") || exit

if [ $# -eq 2 ]; then
    "$hooks/publish.sh" slurm "$1" --each -- "$2" 9<&-
    triggered=$(scontrol show hostnames "$2" | awk -v kind="$1" '{ print $1, kind }')
    last=$(printf '%s\n' "$triggered" "$last" | first_of_each)
fi

changed=$(changes_from "$last")
for kind in node-down node-draining node-drained node-up; do
    printf '%s\n' "$changed" | awk -v kind=$kind '$2 == kind { print $1 }' |
        xargs --no-run-if-empty --delimiter '\n' "$hooks/publish.sh" slurm $kind -- 9<&-
done
[ -z "$changed$*" ] || remember "$changed" "$last"
exit 0
