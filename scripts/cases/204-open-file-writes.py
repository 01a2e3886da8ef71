# Every way to freeze, compare or sync a version takes in the writes to a file that stays open, as a database's does.
# groups: auto crash kernels
# user: nobody
# size: 2G
import json
import os
import signal
import time

from calls import attempt, create, run, show
from writers import PAGES, STRIDE, outside, scatter, stale_pages

MNT = os.environ["MNT"]


def stratafs(*arguments):
    return outside(run, "stratafs", *arguments)


def mounts(script):
    os.chdir("/")
    outside(run, "bash", "-ec", f'source "$LIB/mounts.sh"; {script}')
    os.chdir(MNT)


def end_daemon(number):
    os.kill(json.loads(stratafs("status", MNT, "--json"))["mount"]["pid"], number)
    mounts('await daemon_is_gone; ! grep -q " $MNT " /proc/mounts || stratafs umount "$MNT"; mount_image')


def automatic_snapshot():
    before = set(os.listdir(".snapshots"))
    stratafs("retain", MNT, "1h:1")
    while not (taken := set(os.listdir(".snapshots")) - before):
        time.sleep(0.05)
    stratafs("retain", MNT, "none")
    return f".snapshots/{taken.pop()}"


def made(directory):
    os.mkdir(directory)
    return directory


def merged():
    stratafs("merge", MNT, f"{MNT}/.branches/target")
    return ".branches/target"


def kept():
    # It warns that the file is open.
    outside(run, "sh", "-c", 'stratafs rollback "$MNT" "$SNAPSHOTS/empty" --keep kept 2>/dev/null')
    return ".snapshots/kept"


stratafs("snapshot", MNT, "empty")
stratafs("clone", MNT, "target")
fd = create("file")
scatter(fd, 1)
# The last pages are the last to leave the kernel.
last = (PAGES - 1) * STRIDE
attempt("SEEK_DATA finds the last page", lambda: os.lseek(fd, last - 4096, os.SEEK_DATA) == last)
os.ftruncate(fd, 0)
scatter(fd, 1)
outside(run, "sync", "-f", MNT)
attempt("and after syncfs", lambda: os.lseek(fd, last - 4096, os.SEEK_DATA) == last)

WAYS = {
    "snapshot": lambda: stratafs("snapshot", MNT),
    "clone": lambda: stratafs("clone", MNT, "clone"),
    "mkdir in .snapshots": lambda: made(".snapshots/made"),
    "mkdir in .branches": lambda: made(".branches/made-too"),
    "retention": automatic_snapshot,
    "merge": merged,
    "rollback --keep": kept,
}
for value, (way, freeze) in enumerate(WAYS.items(), 2):
    scatter(fd, value)
    show(f"pages missed by {way}", stale_pages(f"{freeze()}/file", value))

scatter(create("synced"), 20)
stratafs("sync", MNT)
end_daemon(signal.SIGKILL)
show("pages missed by sync and a kill", stale_pages("synced", 20))

scatter(create("terminated"), 21)
end_daemon(signal.SIGTERM)
show("pages missed by SIGTERM", stale_pages("terminated", 21))
