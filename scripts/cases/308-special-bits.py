# Set-id bits and file capabilities go when others change a file; set-gid and sticky folders do their work.
# groups: auto semantics ext4
# options: allow_other,suid
import os
import struct

from calls import KEEP_SIZE, PUNCH_HOLE, acting_as, attempt, create, fallocate, mode, put, remount, run, show

ALICE, BOB, STAFF = 1001, 1002, 2000
CHANGES = {
    "write": lambda fd: os.write(fd, b"y"),
    "truncate": lambda fd: os.ftruncate(fd, 1),
    "allocate": lambda fd: fallocate(fd, 0, 0, 8192),
    "punch": lambda fd: fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 0, 1),
    "copy into": lambda fd: os.copy_file_range(os.open("source", os.O_RDONLY), fd, 1),
}


def mode_after(change, uid, bits, groups=()):
    put("target", b"xx")
    os.chmod("target", bits)
    with acting_as(uid, groups):
        fd = os.open("target", os.O_WRONLY)
        change(fd)
        os.close(fd)
    return mode("target")


def keeps_capability(change, bits=0o644):
    put("capable", b"xx")
    os.chmod("capable", bits)
    os.setxattr("capable", "security.capability", struct.pack("<5I", 0x2000000, 1, 0, 0, 0))
    fd = create("capable")
    change(fd)
    os.close(fd)
    return "security.capability" in os.listxattr("capable")


def folders():
    os.mkdir("team")
    os.chown("team", 0, STAFF)
    os.chmod("team", 0o3777)
    with acting_as(ALICE):
        os.mkdir("team/inner")
        os.close(os.open("team/program", os.O_CREAT, 0o2755))
    with acting_as(BOB):
        attempt("removing another's file from a sticky folder", os.unlink, "team/program")
        attempt("renaming it", os.rename, "team/program", "team/mine")
    remount()
    for name in ("team/inner", "team/program"):
        show(name, (mode(name), os.stat(name).st_uid, os.stat(name).st_gid))


run("cp", "/usr/bin/id", "id")
os.chown("id", BOB, STAFF)
os.chmod("id", 0o6755)
show("a set-id program runs as", (run("./id", "-u"), run("./id", "-g")))
os.chown("id", ALICE, -1)
show("after chown", mode("id"))
folders()

put("open", b"xx")
os.chmod("open", 0o6755)
writer = create("open")
with acting_as(ALICE):
    attempt("a stranger's empty chown of a file that is open for writing", os.chown, "open", -1, -1)
show("it leaves", mode("open"))
os.chown("open", -1, -1)
show("the owner's leaves", mode("open"))
os.close(writer)

put("source", b"s")
for name, change in CHANGES.items():
    show(f"{name} by a user, by root", (mode_after(change, ALICE, 0o6777), mode_after(change, 0, 0o6777)))
    show(f"{name} by a member, not executable", mode_after(change, ALICE, 0o6666, [0]))
    show(f"{name} by a stranger, not executable", [mode_after(change, ALICE, bits) for bits in (0o6666, 0o2666)])
    show(f"{name} keeps a capability", keeps_capability(change))
    show(f"{name} by root, set-id with a capability", (keeps_capability(change, 0o6755), mode("capable")))
