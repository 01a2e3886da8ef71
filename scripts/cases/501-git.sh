# git clones, commits, repacks and checks in a branch, and finds nothing to do in a clone of it.
# groups: auto programs
# user: nobody

git config --global user.name Tester
git config --global user.email tester@example.com
git config --global init.defaultBranch main
populate "$WORK/upstream"
git -C "$WORK/upstream" init -q
git -C "$WORK/upstream" add .
git -C "$WORK/upstream" commit -qm "Start"

cd "$(stratafs clone . work)" || exit
git clone -q "$WORK/upstream" repository
cd repository || exit
git switch -qc topic
for n in {1..10}; do
    sed -i "s/^/$n/" "many/$n" many/5?
    git commit -qam "Change $n"
done
git switch -q main
git mv deep moved
git commit -qm "Move"
git rebase -q main topic
git gc -q --prune=now
git fsck --strict --no-progress
echo "commits: $(git rev-list --count HEAD)"

cd "$(stratafs clone "$BRANCHES/work" copy)/repository" || exit
# Unlike `status`, this does not read files: it lists each one whose stat differs from the index.
echo "files to hash again in a clone: $(git diff-files --name-only | wc -l)"
git status --short --branch
remount
git -C .branches/copy/repository fsck --strict --no-progress
