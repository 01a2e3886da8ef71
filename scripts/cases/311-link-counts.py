# The link counts of folders, which `find` trusts, and the most links that a file may have.
# groups: auto semantics ext4
import os

from calls import attempt, put, remount, show


def links(*names):
    return [os.stat(name).st_nlink for name in names]


for name in ("a/1", "a/2", "a/3", "b/1"):
    os.makedirs(name)
put("a/file")
show("made", links(".", "a", "b"))
os.rename("a/1", "b/2")
show("moved", links("a", "b"))
os.rename("a/2", "b/1")
show("moved over another", links("a", "b"))
os.rename("b/1", "b/2")
show("renamed over another", links("a", "b"))
os.rmdir("a/3")
show("removed", links("a", "b"))

attempt("linking without end", lambda: [os.link("a/file", f"b/link{n}") for n in range(70_000)])
remount()
show("after a remount", links(".", "a", "b", "a/file"))
