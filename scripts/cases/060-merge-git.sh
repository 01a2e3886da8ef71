# Merges of a git repository that both sides changed keep every commit, and leave `git fsck` clean.
# groups: auto versions
# user: nobody

export GIT_AUTHOR_NAME=a GIT_AUTHOR_EMAIL=a@example.org GIT_COMMITTER_NAME=a GIT_COMMITTER_EMAIL=a@example.org
export GIT_CONFIG_GLOBAL=/dev/null
commit() { echo "$2" >"$1/$2" && git -C "$1" add "$2" && git -C "$1" commit -qm "$2"; }
subjects() { git -C "$1" log "${@:2}" --format=%s | sort | xargs; }
refs() { git -C "$1" for-each-ref --format='  %(refname) %(subject)'; }
is_sound() { git -C "$1" fsck --full --no-dangling --no-progress; }
# merge_and_show OPTION...: merges the two sides, and shows all but the changes.
merge_and_show() {
    stratafs merge "$S" "$T" "$@" 2>&1 | grep -av '^[ADMR]	' || true
    refs "$T"
    echo "  reachable: $(subjects "$T" --all --reflog)"
    holds "  fsck is clean" is_sound "$T"
}
# sides TITLE: makes the branches $S and $T afresh.
sides() {
    echo "$1"
    [ ! -v S ] || stratafs delete "$S" "$T"
    S=$(stratafs clone . idea) T=$(stratafs clone . trunk)
}

git init -qb main
commit . base
git branch side
# Neither a hook nor a program that the configuration names may run.
printf '#!/bin/sh\n[ ! -e %s/armed ] || touch %s/ran\n' "$WORK" "$WORK" >.git/hooks/reference-transaction
chmod +x .git/hooks/reference-transaction

sides "a commit on each side, and new work on other branches"
commit "$S" theirs
git -C "$S" switch -q side
commit "$S" on-side
git -C "$S" switch -qc feature
commit "$S" feature
git -C "$S" tag v1
commit "$T" ours
index=$(cksum <"$T/.git/index")
touch "$WORK/armed"
merge_and_show --auto
rm "$WORK/armed"
holds "  no hook ran" [ ! -e "$WORK/ran" ]
holds "  the index is the target's" [ "$(cksum <"$T/.git/index")" = "$index" ]
echo "  HEAD: $(git -C "$T" symbolic-ref HEAD)"
echo "more commits on the branch that diverged"
git -C "$S" switch -q main
commit "$S" again
merge_and_show --auto
echo "and an amended one"
git -C "$S" commit -q --amend -m amended
merge_and_show --auto

for options in "--prefer source" "--prefer target" "--auto"; do
    for collector in idea trunk; do
        sides "$options, after git gc in $collector"
        commit "$S" theirs
        commit "$T" ours
        git -C ".branches/$collector" gc -q --prune=now
        # shellcheck disable=SC2086 # It is several words.
        merge_and_show $options
    done
done

sides "the target pruned a branch on which the source went on"
git -C "$T" switch -q side
commit "$T" shared
git -C "$T" switch -q main
stratafs merge "$T" "$S" >/dev/null
git -C "$T" branch -qD side
git -C "$T" reflog expire --expire=now --all
git -C "$T" gc -q --prune=now
git -C "$S" switch -q side
commit "$S" later
merge_and_show --auto

sides "a stash, a detached HEAD and a commit that only the reflog has"
commit "$S" dropped
git -C "$S" reset -q --hard HEAD~
echo edit >"$S/base"
git -C "$S" stash -q
git -C "$S" switch -q --detach
commit "$S" detached
commit "$T" ours
merge_and_show --auto | sed -E 's/(on main:) [0-9a-f]+/\1/g'

sides "a pattern that excludes the source's packs"
commit "$S" theirs
git -C "$S" gc -q --prune=now
merge_and_show --exclude '*.pack'

sides "the source deleted the repository"
rm -rf "$S/.git"
commit "$T" ours
merge_and_show --prefer source | sed "s|$MNT|MNT|g"
