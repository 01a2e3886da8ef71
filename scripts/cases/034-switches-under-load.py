# While programs read, list and write, merges and rollbacks give none of them an error and leave nothing stale.
# groups: auto versions
# user: nobody
# seconds: 300
import collections
import itertools
import os
import threading

from calls import get, put, run, show

COUNT, ROUNDS = 24, 4
TEXTS = (b"old", b"new and longer" * 400)
faults, done = collections.Counter(), threading.Event()


def repeat(work):
    def loop():
        for step in itertools.takewhile(lambda _: not done.wait(0.002), itertools.count()):
            try:
                work(step)
            except (OSError, AssertionError) as error:
                faults[f"{work.__name__}: {error!r}"] += 1

    thread = threading.Thread(target=loop)
    thread.start()
    return thread


def read_replaced(step):
    assert get(f"replaced/{step % COUNT}") in TEXTS


def read_edited(step):
    # As under an ordinary write, this may see a part of each.
    get(f"edited/{step % COUNT}")


def list_all(_):
    for directory in ("replaced", "edited"):
        assert len(os.listdir(directory)) == COUNT


def read_in_moving_directory(_):
    os.close(os.open("file", os.O_RDONLY, dir_fd=moving))


def holds(text):
    paths = [f"{directory}/{number}" for directory in ("replaced", "edited") for number in range(COUNT)]
    return all((os.stat(path).st_size, get(path)) == (len(text), text) for path in paths)


for directory in ("replaced", "edited", "here"):
    os.mkdir(directory)
    for name in ["file"] if directory == "here" else range(COUNT):
        put(f"{directory}/{name}", TEXTS[0])
run("stratafs", "snapshot", "base")
run("stratafs", "clone", "work")
os.rename(".branches/work/here", ".branches/work/there")
for number in range(COUNT):
    put(f".branches/work/edited/{number}", TEXTS[1])
    put(".branches/work/saving", TEXTS[1])
    os.rename(".branches/work/saving", f".branches/work/replaced/{number}")

moving = os.open("here", os.O_RDONLY)
threads = [repeat(work) for work in (read_replaced, read_edited, read_edited, list_all, read_in_moving_directory)]
for _ in range(ROUNDS):
    written, merging = [], threading.Thread(target=run, args=("stratafs", "merge", "work"))
    merging.start()
    while merging.is_alive():
        written.append(f"note-{len(written)}")
        put(written[-1], written[-1].encode())
    assert all(get(name) == name.encode() for name in written)
    assert holds(TEXTS[1]) and os.readlink(f"/proc/self/fd/{moving}") == os.path.abspath("there")
    run("bash", "-c", "stratafs rollback base 2>/dev/null")
    assert holds(TEXTS[0]) and os.readlink(f"/proc/self/fd/{moving}") == os.path.abspath("here")
    assert sorted(os.listdir()) == ["edited", "here", "replaced"]
done.set()
for thread in threads:
    thread.join()
show("faults", dict(faults))
