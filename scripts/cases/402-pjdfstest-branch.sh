# pjdfstest inside a branch.
# groups: auto suites
# options: allow_other,suid,dev

# shellcheck source=lib/suites.sh
source "$LIB/suites.sh"
snapshot . origin
clone .snapshots/origin work
run_pjdfstest "$BRANCHES/work"
