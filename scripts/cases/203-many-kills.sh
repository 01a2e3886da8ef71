# As 202, 200 times.
# groups: long
# size: 256M
# seconds: 3600

# shellcheck source=lib/kills.sh
source "$LIB/kills.sh"
survive_kills 200
