# Stores into a mapping, and writes to a file that has lost its name or its permissions, are taken in like any others.
# groups: auto crash kernels
# user: nobody
import mmap
import os

from calls import attempt, create, run, show
from writers import PAGES, STRIDE, outside, scatter, stale_pages

MNT = os.environ["MNT"]


def snapshot():
    return outside(run, "stratafs", "snapshot", MNT)


def mapped(name):
    fd = create(name)
    os.ftruncate(fd, PAGES * STRIDE)
    mapping = mmap.mmap(fd, 0)
    os.close(fd)
    # Faulting the pages in takes long enough for writeback to keep up, so the stores that count come second.
    store(mapping, 1)
    return mapping


def store(mapping, value):
    mapping[::STRIDE] = bytes([value]) * PAGES


fd = create("first-name")
os.link("first-name", "second-name")
os.unlink("first-name")
os.fchmod(fd, 0)
scatter(fd, 1)
clone = outside(run, "stratafs", "clone", MNT, "clone")
os.chmod(f"{clone}/second-name", 0o600)
show("pages missed of a file whose name and permissions are gone", stale_pages(f"{clone}/second-name", 1))

os.unlink("second-name")
os.ftruncate(fd, 0)
scatter(fd, 2)
outside(run, "sync", "-f", MNT)
last = (PAGES - 1) * STRIDE
attempt("SEEK_DATA finds the last page of an orphan", lambda: os.lseek(fd, last - 4096, os.SEEK_DATA) == last)
os.close(fd)

mapping = mapped("mapped")
store(mapping, 3)
show("pages missed of a mapping", stale_pages(f"{snapshot()}/mapped", 3))
store(mapping, 4)
mapping.close()
show("pages missed of one that is unmapped", stale_pages(f"{snapshot()}/mapped", 4))

mapping = mapped("unmounted")
store(mapping, 5)
mapping.close()
os.chdir("/")
outside(run, "bash", "-ec", 'source "$LIB/mounts.sh"; remount')
show("pages missed by an unmount", stale_pages(f"{MNT}/unmounted", 5))
