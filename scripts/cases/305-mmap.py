# Shared writable mappings agree with each other, with read and write, and with the image.
# groups: auto semantics ext4
import mmap
import os

from calls import KIB, create, get, remount, show, spawn

fd = create("shared")
os.ftruncate(fd, 64 * KIB)
os.utime("shared", (1, 1))
mapping = mmap.mmap(fd, 0)
mapping[0:5] = b"store"
show("read sees a store", os.pread(fd, 5, 0))
os.pwrite(fd, b"write", 8 * KIB)
show("the mapping sees a write", mapping[8 * KIB : 8 * KIB + 5])
spawn(lambda: mmap.mmap(create("shared"), 0, offset=16 * KIB).write(b"other"))()
show("and another process's store", mapping[16 * KIB : 16 * KIB + 5])
os.close(fd)
mapping[-4:] = b"last"
mapping.close()

fd = create("synced")
os.ftruncate(fd, 4 * KIB)
os.utime("synced", (1, 1))
with mmap.mmap(fd, 0) as mapping:
    mapping[0:6] = b"stored"
    mapping.flush()
    show("a store and msync set the mtime", os.fstat(fd).st_mtime > 1)
    os.ftruncate(fd, 3)
    os.ftruncate(fd, 6)
os.close(fd)

remount()
show("after a remount", [word for word in get("shared").split(b"\0") if word])
show("what was cut off stays zero", get("synced"))
show("the mtimes are kept", [os.stat(name).st_mtime > 1 for name in ("shared", "synced")])
