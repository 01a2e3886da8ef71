# `export` copies a version out with all its attributes, from a mount or from an image, and reads past damage.
# groups: auto versions
# user: nobody
# size: 128M

out=$WORK/out
mkdir "$out"
setfacl -d -m u:99:rwx "$out"
populate .
remember . old
snapshot . old
disturb .
exec 3>>small
echo "still in the cache" >&3
remember . new

stratafs export old "$out/snapshot"
holds "a snapshot" is_as "$out/snapshot" old
holds "holes are kept" test "$(stat -c %b "$out/snapshot/sparse")" -lt 100
stratafs export . "$out/branch"
exec 3>&-
holds "a branch, with a write to an open file" is_as "$out/branch" new
mkdir "$out/empty"
stratafs export "$IMAGE" "$out/empty" --version old
holds "a mounted image, to an empty directory" is_as "$out/empty" old
refused "a directory with files" stratafs export old "$out/branch"
ln -s missing "$out/dangling"
refused "a dangling symlink" stratafs export old "$out/dangling"
refused "a mistyped version" stratafs export odl "$out/never"

clone . awkward
(
    cd .branches/awkward || exit
    mkdir closed && echo first >closed/link && ln closed/link second && chmod 0 closed
    python3 -c 'import os
for _ in range(1500): os.mkdir("nest"); os.chdir("nest")
open("bottom", "w").close()'
    ulimit -n 64
    stratafs export awkward "$out/awkward"
)
holds "a link into a closed directory" test "$(stat -c %h "$out/awkward/second")" = 2
holds "a path longer than PATH_MAX" test "$(find "$out/awkward/nest" -name bottom -printf %d)" = 1500
chmod 700 "$out/awkward/closed"

python3 -c 'import sys; sys.stdout.write("a" * 4096 + "marker-of-damage" * 256 + "b" * 4096)' >victim
unmount_image
before=$(stat -c %y "$IMAGE")
stratafs list "$IMAGE" --json | grep -o '"name":"[a-z]*"' | sort | xargs
stratafs status "$IMAGE" --json | grep -E '"(pid|version)"' | tr -d ' ,' | sort
stratafs export "$IMAGE" "$out/image" --version old
holds "an image that is not mounted" is_as "$out/image" old
holds "the image is not written" test "$(stat -c %y "$IMAGE")" = "$before"
refused "a file that is no image" stratafs export "$out/image/large" "$out/never"
holds "a refusal makes no directory" test ! -e "$out/never"

cp --sparse=always "$IMAGE" "$WORK/damaged"
python3 - "$WORK/damaged" <<'END'
import mmap, sys
with open(sys.argv[1], "r+b") as file, mmap.mmap(file.fileno(), 0) as image:
    image[image.find(b"marker-of-damage" * 256)] = 0
END
stratafs export "$WORK/damaged" "$out/damaged" 2>&1 | sed "s|$out/||; s/: damaged .*//" || echo "status $?"
echo "the good blocks: $(tr -s 'ab\0' 'ab0' <"$out/damaged/victim")"
holds "the other files" cmp "$out/branch/large" "$out/damaged/large"
