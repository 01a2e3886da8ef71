# The README's example runs to its end beside writers that never pause, and each version holds every write that had
# returned when it was asked for.
# groups: auto crash kernels
# user: nobody
import os

from calls import get, put, run, show
from writers import SteadyWriter

MNT = os.environ["MNT"]


def missed(what, freeze, name="database"):
    """`freeze` returns the path of the version that it has made or changed."""
    returned = writers[name].returned()
    show(f"writes missed by {what}", SteadyWriter.missing(f"{freeze()}/{name}", returned))


def made(directory):
    os.mkdir(directory)
    return directory


def merged():
    run("stratafs", "merge", ".branches/try", MNT)
    return MNT


def kept():
    # It warns that the file is open.
    run("sh", "-c", "stratafs rollback . .snapshots/before --keep kept 2>/dev/null")
    return ".snapshots/kept"


put("notes", b"one\n")
writers = {"database": SteadyWriter("database")}
missed("snapshot", lambda: run("stratafs", "snapshot", MNT, "before"))
missed("clone", lambda: run("stratafs", "clone", MNT, "try"))
put(".branches/try/notes", b"two\n")
writers["journal"] = SteadyWriter(".branches/try/journal")
missed("merge", merged, "journal")
show("diff", run("stratafs", "diff", ".snapshots/before", MNT).split())
missed("mkdir", lambda: made(".snapshots/made"))
missed("rollback --keep", kept)
show("notes", get("notes"))
for writer in writers.values():
    writer.stop()
