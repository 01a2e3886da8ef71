# kill -9 under fio, SQLite, renames and snapshots loses nothing that was acknowledged.
# groups: auto crash
# size: 256M

# shellcheck source=lib/kills.sh
source "$LIB/kills.sh"
survive_kills 5
