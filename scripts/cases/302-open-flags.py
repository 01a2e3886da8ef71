# O_TMPFILE, O_APPEND, O_TRUNC, O_DIRECT and O_SYNC.
# groups: auto semantics ext4
import collections
import mmap
import os

from calls import KIB, attempt, create, get, link_descriptor, put, remount, show, spawn

RECORD_BYTES = 100


def tmpfile():
    fd = os.open(".", os.O_TMPFILE | os.O_RDWR, 0o600)
    os.write(fd, b"unnamed")
    show("an unnamed file's links, and the listing", (os.fstat(fd).st_nlink, os.listdir(".")))
    attempt("naming it", link_descriptor, fd, "named")
    show("its links", os.fstat(fd).st_nlink)
    os.close(fd)
    fd = os.open(".", os.O_TMPFILE | os.O_RDWR | os.O_EXCL, 0o600)
    attempt("naming one made with O_EXCL", link_descriptor, fd, "refused")
    os.close(fd)


def append(letter, flags):
    fd = create("log", os.O_APPEND | flags)
    for _ in range(300):
        os.write(fd, letter * RECORD_BYTES)


def truncate():
    put("emptied", b"x" * 100 * KIB)
    os.utime("emptied", (1, 1))
    fd = create("emptied", os.O_TRUNC)
    show("O_TRUNC leaves size, and a new mtime", (os.fstat(fd).st_size, os.fstat(fd).st_mtime > 1))
    os.pwrite(fd, b"y", 5)
    os.close(fd)


def direct():
    buffered, unbuffered = create("direct"), create("direct", os.O_DIRECT)
    aligned = mmap.mmap(-1, 8 * KIB)
    os.write(buffered, b"b" * 8 * KIB)
    os.preadv(unbuffered, [aligned], 0)
    show("O_DIRECT reads what is still in the cache", set(aligned[:]) == set(b"b"))
    aligned[:] = b"d" * 8 * KIB
    os.pwrite(unbuffered, aligned, 4 * KIB)
    show("the cache shows what O_DIRECT wrote", os.pread(buffered, 16 * KIB, 0) == b"b" * 4 * KIB + b"d" * 8 * KIB)
    os.close(buffered)
    os.close(unbuffered)


tmpfile()
appenders = [(b"p", 0), (b"q", 0), (b"s", os.O_SYNC), (b"t", os.O_DSYNC)]
for wait in [spawn(lambda appender=appender: append(*appender)) for appender in appenders]:
    wait()
truncate()
direct()
remount()
log = get("log")
records = collections.Counter(log[at : at + RECORD_BYTES] for at in range(0, len(log), RECORD_BYTES))
show("appended records", sorted((bytes(set(record)), count) for record, count in records.items()))
show("after a remount", (get("named"), get("emptied"), len(get("direct"))))
