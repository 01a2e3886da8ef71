# fsx inside a branch, while snapshots come and go.
# groups: auto suites
# user: nobody

# shellcheck source=lib/suites.sh
source "$LIB/suites.sh"
snapshot . origin
clone .snapshots/origin work
SEED=$((SEED + 1))
exercise "$BRANCHES/work" 10000
