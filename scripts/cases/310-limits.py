# Names of any bytes, files of terabytes, and the error at each limit that is ext4's too.
# groups: auto semantics ext4
import os

from calls import KIB, TIB, attempt, create, get, put, remount, show

NAMES = {bytes([byte]) * count for byte in range(1, 256) if byte != ord("/") for count in (3, 255)}

os.mkdir("names")
for name in NAMES:
    put(b"names/" + name, name)
attempt("a name of 256 bytes", put, "n" * 256)
attempt("looking one up", os.stat, "n" * 256)
attempt("renaming to one", os.rename, "names", "n" * 256)
attempt("a path of 4096 bytes", os.stat, "./" * 2047 + "xy")
attempt("a symlink of 4095 bytes", os.symlink, "t" * 4095, "link")
attempt("a symlink of 4096 bytes", os.symlink, "t" * 4096, "longer")
attempt("an attribute name of 255 bytes", os.setxattr, "names", "user." + "a" * 250, b"")
attempt("an attribute name of 256 bytes", os.setxattr, "names", "user." + "a" * 251, b"")
attempt("an attribute of over 64 KiB", os.setxattr, "names", "user.big", bytes(64 * KIB + 1))
attempt("an attribute of no known class", os.setxattr, "names", "other.name", b"")
attempt("too many attributes", lambda: [os.setxattr("names", f"user.{n}", bytes(KIB)) for n in range(1000)])

fd = create("huge")
os.pwrite(fd, b"far", 10 * TIB)
os.ftruncate(fd, 15 * TIB)
attempt("a write past the last offset", os.pwrite, fd, b"xx", 2**63 - 2)
os.close(fd)

remount()
show("every name is listed", set(os.listdir(b"names")) == NAMES)
show("and finds its file", all(get(b"names/" + name) == name for name in NAMES))
show("the symlink's length", len(os.readlink("link")))
fd = create("huge")
show("the huge file's TiB and KiB", (os.fstat(fd).st_size / TIB, os.fstat(fd).st_blocks // 2))
show("its data", (os.lseek(fd, 0, os.SEEK_DATA) / TIB, os.pread(fd, 5, 10 * TIB - 1)))
os.ftruncate(fd, 1 * TIB)
os.close(fd)
remount()
show("its blocks once cut", os.stat("huge").st_blocks)
