# Watchers get the events of ordinary calls from a merge or rollback, however much else it changes.
# groups: auto versions
# user: nobody
import os

from calls import put, run, show
from inotify import Watcher

CHANGES = """echo longer >edited; chmod 600 mode; touch -d 2001-01-01 time; rm removed; mv renamed new-name
    echo 1 >added; echo 2 >saving; mv saving saved; ln -s x symlink; mkfifo fifo; mkdir made
    rm -r tree; mv moved new-place"""


def report(title, watcher):
    print(title)
    for (path, name), kinds in sorted(watcher.events().items()):
        show(f"  {path}{name and ' has ' + name}", " ".join(sorted(kinds)))


for top, noise_count in (("small", 0), ("large", 400)):
    for directory in ("src/tree", "src/moved", "unwatched"):
        os.makedirs(f"{top}/{directory}")
    os.chdir(top)
    for name in ("edited", "mode", "time", "removed", "renamed", "saved", "same", "tree/leaf"):
        put(f"src/{name}", b"old")
    for name in ("edited", "saved"):
        put(f"unwatched/{name}", b"old")
    run("stratafs", "snapshot", f"before-{top}")
    run("stratafs", "clone", top)
    run(
        "bash",
        "-ec",
        f"cd ../.branches/{top}/{top}/src; {CHANGES}; cd ../unwatched; echo 3 >edited; echo 4 >x; mv x saved",
    )
    for number in range(noise_count):
        put(f"../.branches/{top}/{top}/unwatched/{number}")

    watcher = Watcher("src", "src/tree", "unwatched/edited", "unwatched/saved")
    run("stratafs", "merge", top)
    report(f"{top} merge", watcher)
    run("stratafs", "rollback", f"before-{top}")
    report(f"{top} rollback", watcher)
    put("unwatched/edited", b"later")
    report("ordinary write", watcher)
    watcher.close()
    os.chdir("..")
