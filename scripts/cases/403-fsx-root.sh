# fsx at the root, while snapshots come and go.
# groups: auto suites
# user: nobody

# shellcheck source=lib/suites.sh
source "$LIB/suites.sh"
exercise "$MNT" 10000
