# The backup script of docs/remote.md works, and the commands there print what the page shows.
# groups: auto manual
# user: nobody

# shellcheck source=lib/manual.sh
source "$LIB/manual.sh"

page remote.md | block sh >"$HOME/backup"
follow remote.md < <(page remote.md)
