# fsx for long, with compression and a small cache.
# groups: long
# options: compress=lz4,cache=4M
# seconds: 3600

# shellcheck source=lib/suites.sh
source "$LIB/suites.sh"
exercise "$MNT" 300000
