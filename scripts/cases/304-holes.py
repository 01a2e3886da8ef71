# SEEK_DATA and SEEK_HOLE, and the block counts that `cp`, `tar -S` and `du` rely on, before data is flushed.
# groups: auto semantics ext4
import errno
import mmap
import os

from calls import KIB, MIB, attempt, create, get, remount, run, show

work = os.environ["WORK"]


def data_ranges_kib(name):
    fd, ranges, end = os.open(name, os.O_RDONLY), [], 0
    try:
        while True:
            start = os.lseek(fd, end, os.SEEK_DATA)
            end = os.lseek(fd, start, os.SEEK_HOLE)
            ranges.append((start // KIB, end // KIB))
    except OSError as error:
        return ranges if error.errno == errno.ENXIO else error
    finally:
        os.close(fd)


def unflushed(name):
    """An open file with data at 1 and 5 MiB, none of which the kernel has written."""
    fd = create(name)
    os.ftruncate(fd, 8 * MIB)
    os.pwrite(fd, b"w" * 64 * KIB, 1 * MIB)
    os.pwrite(fd, b"w" * 64 * KIB, 5 * MIB)
    return fd


descriptors = [unflushed(name) for name in ("sought", "copied", "archived")]
show("data, unflushed", data_ranges_kib("sought"))
run("cp", "--sparse=always", "copied", f"{work}/copied")
run("tar", "-cSf", f"{work}/archive", "archived")
run("tar", "-xf", f"{work}/archive", "-C", work)
show("cp and tar -S keep the data", [get(f"{work}/{name}") == get("sought") for name in ("copied", "archived")])

fd = create("mapped")
os.ftruncate(fd, 8 * MIB)
with mmap.mmap(fd, 8 * MIB) as mapping:
    os.close(fd)
    mapping[3 * MIB] = 1
    show("a store into a mapping is data", any(start <= 3 * KIB < end for start, end in data_ranges_kib("mapped")))

attempt("SEEK_DATA in the last hole", os.lseek, descriptors[0], 7 * MIB, os.SEEK_DATA)
attempt("SEEK_HOLE in the last hole", os.lseek, descriptors[0], 7 * MIB, os.SEEK_HOLE)
attempt("SEEK_HOLE at the end", os.lseek, descriptors[0], 8 * MIB, os.SEEK_HOLE)
for fd in descriptors:
    os.close(fd)
show("du", run("du", "-k", "sought"))
remount()
show("data, after a remount", data_ranges_kib("sought"))
show("du", run("du", "-k", "sought"))
