# pjdfstest at the root.
# groups: auto suites
# options: allow_other,suid,dev

# shellcheck source=lib/suites.sh
source "$LIB/suites.sh"
run_pjdfstest "$MNT"
