# Every operation works on a file or folder that has lost its last name.
# groups: auto semantics ext4
import fcntl
import mmap
import os

from calls import KEEP_SIZE, KIB, PUNCH_HOLE, attempt, create, fallocate, link_descriptor, put, show


def change_attributes(fd):
    os.fchmod(fd, 0o750)
    os.fchown(fd, 12, 34)
    os.utime(fd, (5, 6))
    os.setxattr(fd, "user.kept", b"value")
    os.setxattr(fd, "user.dropped", b"")
    os.removexattr(fd, "user.dropped")
    fcntl.flock(fd, fcntl.LOCK_EX)
    os.fsync(fd)
    status = os.fstat(fd)
    show("links, mode, owner, mtime", (status.st_nlink, oct(status.st_mode), status.st_uid, status.st_mtime))
    show("attributes", {name: os.getxattr(fd, name) for name in os.listxattr(fd)})


def use_file(lose_name):
    fd = create("file")
    os.write(fd, b"before")
    lose_name()
    os.pwrite(fd, b"after", 64 * KIB)
    fallocate(fd, 0, 0, 256 * KIB)
    fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 0, 2)
    os.ftruncate(fd, 128 * KIB)
    with mmap.mmap(fd, 0) as mapping:
        mapping[-6:] = b"mapped"
    os.copy_file_range(fd, fd, 5, 64 * KIB, 96 * KIB)
    change_attributes(fd)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    with open(f"/proc/self/fd/{fd}", "rb") as reopened:
        show("opened again", [word for word in reopened.read().split(b"\0") if word])
    attempt("giving it a name", link_descriptor, fd, "again")
    os.close(fd)


def use_folder(lose_name):
    os.mkdir("folder")
    fd = os.open("folder", os.O_RDONLY)
    lose_name()
    change_attributes(fd)
    attempt("listing it", os.listdir, fd)
    attempt("making something in it", lambda: os.mkdir("inner", dir_fd=fd))
    os.close(fd)


put("other file")
os.mkdir("other folder")
use_file(lambda: os.unlink("file"))
use_file(lambda: os.rename("other file", "file"))
use_folder(lambda: os.rmdir("folder"))
use_folder(lambda: os.rename("other folder", "folder"))
