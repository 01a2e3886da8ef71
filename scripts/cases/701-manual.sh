# The commands in the README and the recipes print what those pages show. Cases 702 and 703 run the larger recipes.
# groups: auto manual
# user: nobody

# shellcheck source=lib/manual.sh
source "$LIB/manual.sh"

# The other machine is a directory.
ssh() { (cd "$1" && bash -c "${*:2}"); }

mkdir "$HOME/vault" "$HOME/project"
echo one >"$HOME/project/notes"
follow README.md < <(page README.md)
follow recipes.md < <(all_but recipes.md 'Python|PostgreSQL')

cd "$HOME" || exit
stratafs umount project
for _ in first second; do eval "$(page working-in-a-branch.md | block sh)"; done
holds "the line for logging in mounts the project, and may be run again" mountpoint -q project
