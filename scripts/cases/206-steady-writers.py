# The README's example runs to its end beside writers that never pause, and each version holds every write that had
# returned when it was asked for.
# groups: auto crash kernels
# user: nobody
import os

from calls import create, get, put, run, show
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
    run("stratafs", "rollback", MNT, ".snapshots/before", "--keep", "kept")
    return ".snapshots/kept"


put("notes", b"one\n")
writers = {"database": SteadyWriter("database")}
missed("snapshot", lambda: run("stratafs", "snapshot", MNT, "before"))
missed("clone", lambda: run("stratafs", "clone", MNT, "try"))
put(".branches/try/notes", b"two\n")
writers["journal"] = SteadyWriter(".branches/try/journal")
missed("merge", merged, "journal")
show("diff", run("stratafs", "diff", ".snapshots/before", MNT).split())
for number in range(3):
    # Each close of the file holds its writeback back for a moment.
    os.close(create("database"))
    missed("mkdir", lambda: made(f".snapshots/{number}"))  # noqa: B023
missed("rollback --keep", kept)
show("notes", get("notes"))
for writer in writers.values():
    writer.stop()
