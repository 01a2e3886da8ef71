# Each mode of fallocate, over data that is still in the cache.
# groups: auto semantics ext4
import itertools
import os

from calls import KEEP_SIZE, KIB, MIB, PUNCH_HOLE, ZERO_RANGE, attempt, create, fallocate, get, remount, show

STEPS = {
    "allocate": (0, 0, 1 * MIB),
    "allocate inside": (0, 100, 100),
    "keep size": (KEEP_SIZE, 0, 1 * MIB),
    "punch blocks": (PUNCH_HOLE | KEEP_SIZE, 8 * KIB, 16 * KIB),
    "punch unaligned": (PUNCH_HOLE | KEEP_SIZE, 1000, 20000),
    "punch past the end": (PUNCH_HOLE | KEEP_SIZE, 32 * KIB, 1 * MIB),
    "zero": (ZERO_RANGE, 1000, 20000),
    "zero and extend": (ZERO_RANGE, 60000, 71072),
    "zero and keep size": (ZERO_RANGE | KEEP_SIZE, 60000, 71072),
}


def state(name):
    runs = " ".join(f"{len(list(run))}{'x' if byte else 'z'}" for byte, run in itertools.groupby(get(name)))
    return f"{runs}, {os.stat(name).st_blocks // 2} KiB allocated"


before = {}
for name, step in STEPS.items():
    fd = create(name)
    os.write(fd, b"x" * 64 * KIB)
    fallocate(fd, *step)
    os.fsync(fd)
    os.close(fd)
    before[name] = state(name)
    show(name, before[name])
remount()
show("changed by a remount", [name for name in STEPS if state(name) != before[name]])

os.truncate("keep size", 64 * KIB)
show("truncating drops what lies past the end", state("keep size"))
fd = create("refusals")
attempt("no length", fallocate, fd, 0, 0, 0)
attempt("punch without keep size", fallocate, fd, PUNCH_HOLE, 0, 1)
attempt("more than the image holds", fallocate, fd, 0, 0, 2048 * MIB)
