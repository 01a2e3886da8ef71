# POSIX ACLs are enforced, follow chmod, and are inherited in place of the umask.
# groups: auto semantics ext4
# options: allow_other
import os

from calls import acting_as, attempt, get, mode, put, remount, run, show

ALICE, BOB, STAFF = 1001, 1002, 2000


def acl(name):
    return " ".join(run("getfacl", "--omit-header", "--numeric", "--no-effective", name).split())


os.umask(0o077)
put("file", b"secret")
run("setfacl", "-m", f"u:{ALICE}:rw,g:{STAFF}:r", "file")
show("the mask shows as the group's bits", mode("file"))
with acting_as(ALICE):
    attempt("a named user writes", put, "file", b"known")
with acting_as(BOB):
    attempt("another user reads", get, "file")
with acting_as(BOB, [STAFF]):
    attempt("a named group reads", get, "file")
    attempt("a named group writes", put, "file")
os.chmod("file", 0o640)
with acting_as(ALICE):
    attempt("a named user writes after chmod", put, "file")

put("plain")
run("setfacl", "--set", "u::rwx,g::r,o::x", "plain")
show("an ACL that a mode can express is not stored", (mode("plain"), os.listxattr("plain")))

os.mkdir("folder")
run("setfacl", "-d", "--set", f"u::rwx,u:{ALICE}:rwx,g::rx,o::r", "folder")
put("folder/file")
os.mkdir("folder/inner")
os.mkfifo("folder/fifo", 0o640)
os.symlink("file", "folder/link")
show("a symlink inherits nothing", os.listxattr("folder/link", follow_symlinks=False))
run("setfacl", "-k", "folder")
put("folder/later")
remount()
for name in ("file", "folder/file", "folder/inner", "folder/fifo", "folder/later"):
    show(name, f"{mode(name)} {acl(name)}")
