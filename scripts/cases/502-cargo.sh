# cargo builds in a branch, and rebuilds in a clone of it only what changes.
# groups: auto programs
# user: nobody

build() { cargo build --offline --verbose 2>&1 | awk '$1 ~ /Compiling|Fresh|error/ { print $1, $2 }' | sort | paste -s -d ,; }

cd "$(stratafs clone . work)" || exit
cargo new -q --vcs none program
cd program || exit
cargo new -q --vcs none --lib library
cargo add -q --offline --path library
printf '\n[workspace]\n' >>Cargo.toml
echo "first build: $(build)"
echo "second build: $(build)"

clone "$BRANCHES/work" copy
remount
cd .branches/copy/program || exit
echo "in a clone: $(build)"
sed -i s/world/clone/ src/main.rs
echo "after an edit: $(build)"
target/debug/program
"$BRANCHES/work/program/target/debug/program"
