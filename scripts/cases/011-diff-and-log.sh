# What `diff -p`, `diff --stat` and `log` of a directory print, and how paths narrow them.
# groups: auto versions
# user: nobody

mkdir -p src/old docs .git
seq 20 >src/numbers
echo same >src/old/moved
printf 'a\0b' >logo.png
echo text >docs/guide
echo 1 >.git/HEAD
snapshot . before
sed -i 's/^2$/two/; s/^20$/twenty/' src/numbers
truncate -s -1 src/numbers
mv src/old src/new
printf 'a\0c' >logo.png
chmod +x docs/guide
ln -s guide docs/link
echo 2 >.git/HEAD
snapshot . after

stratafs diff before --stat -p
echo "== narrowed"
stratafs diff before after -- docs src/new/moved
(cd src && stratafs diff before --stat -- new ../.git)
(cd / && stratafs diff "$MNT/.snapshots/before" "$MNT" --stat -- docs/link)
echo "== on a terminal"
TERM=xterm script -qc "stratafs diff before -p -- docs/link" /dev/null | tr -d '\r' | cat -v
echo "== a reader that leaves"
seq 500000 >long
stratafs diff after -p | head -n 1
echo "== log"
stratafs log src | cut -f 1,3-
