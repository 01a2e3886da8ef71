# Times are in the order of events, even while a file elsewhere makes the kernel hand out fine-grained stamps.
# groups: auto semantics ext4
import os

from calls import create, show

elsewhere, written = create(os.environ["WORK"] + "/elsewhere"), create("written")
older = newer = 0
for number in range(500):
    # A change that follows a `stat` gets a fine-grained stamp, and no later stamp on the machine may be earlier.
    for _ in range(2):
        os.fstat(elsewhere)
        os.pwrite(elsewhere, b"x", 0)
    os.pwrite(written, b"before", 0)
    before = os.fstat(written).st_mtime_ns
    os.close(create(str(number)))
    made = os.stat(str(number)).st_mtime_ns
    os.pwrite(written, b"after", 0)
    older += made < before
    newer += made > os.fstat(written).st_mtime_ns
show("files that look older than an earlier write", older)
show("files that look newer than a later write", newer)
