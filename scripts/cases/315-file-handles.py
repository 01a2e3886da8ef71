# A file handle opens its file after the kernel has forgotten it, in any version, and is stale once the file is gone.
# groups: auto semantics
import os

from calls import attempt, handle_of, open_by_handle, put, remount, run, show


def contents(handle):
    with open(open_by_handle(handle), "rb") as file:
        return file.read()


def path(handle):
    fd = open_by_handle(handle)
    found = os.readlink(f"/proc/self/fd/{fd}")
    os.close(fd)
    return os.path.relpath(found)


os.makedirs("folder/inner")
put("folder/file", b"old")
run("stratafs", "snapshot", ".", "kept")
run("stratafs", "snapshot", ".", "deleted")
put("folder/file", b"new")
put("removed")
files = ["folder/file", ".snapshots/kept/folder/file", ".snapshots/deleted/folder/file", "removed"]
folders = ["folder/inner", ".snapshots/kept/folder/inner"]
handles = {name: handle_of(name) for name in files + folders}
root_number = os.stat(".").st_ino
os.rename("folder", "renamed")
os.unlink("removed")
os.rmdir(".snapshots/deleted")

remount()
for name in files:
    attempt(name, contents, handles[name])
# The kernel finds a folder's path by listing its parents, and the root does not list this one.
os.stat(".snapshots")
for name in folders:
    attempt(name, path, handles[name])
show("the root keeps its inode number", os.stat(".").st_ino == root_number)
