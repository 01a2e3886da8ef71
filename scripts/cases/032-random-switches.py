# After each rollback between random trees, with everything cached and watched: the mount shows exactly the snapshot,
# each directory that survives still has a path, and each name that changed has had an event.
# groups: auto versions
# user: nobody
# seconds: 300
import contextlib
import os
import random
import shutil
import stat

from calls import get, put, run, show
from inotify import Watcher

NAMES = "abcd"
ROUNDS = 12
dice = random.Random(17)


def survey(top):
    """For each path: its inode's number, and all that can be seen of it."""
    found = {}
    for directory, subdirectories, files in os.walk(top):
        for name in (*subdirectories, *files):
            path = os.path.join(directory, name)
            status = os.lstat(path)
            read = {stat.S_IFREG: get, stat.S_IFLNK: os.readlink}.get(stat.S_IFMT(status.st_mode), lambda _: None)
            facts = (status.st_mode, status.st_nlink, status.st_size, status.st_mtime_ns, read(path))
            found[os.path.relpath(path, top)] = (status.st_ino % (1 << 40), facts)
        # The kernel caches these misses.
        assert {name for name in NAMES if os.path.lexists(f"{directory}/{name}")} == {*subdirectories, *files} & {
            *NAMES
        }
    return found


def directories(tree):
    return {".": 1} | {path: inode for path, (inode, facts) in tree.items() if stat.S_ISDIR(facts[0])}


def change_something():
    tree = survey(".")
    old = dice.choice(sorted(path for path in tree if not path.startswith("bulk")) or ["a"])
    new = f"{dice.choice(sorted(directories(tree).keys() - {'bulk'}))}/{dice.choice(NAMES)}"
    text = dice.randbytes(dice.choice((0, 10, 10, 9000)))
    calls = (
        *[lambda: os.mkdir(new), lambda: put(new, text), lambda: os.rename(old, new)] * 4,
        *[lambda: put(old, text), lambda: os.unlink(old)] * 2,
        lambda: os.link(old, new, follow_symlinks=False),
        lambda: os.symlink("nowhere/" + text[:4].hex(), new),
        lambda: os.chmod(old, dice.choice((0o700, 0o750))),
        lambda: os.utime(old, (5, 6)),
        lambda: shutil.rmtree(old),
    )
    with contextlib.suppress(OSError):
        dice.choice(calls)()


def entries(tree):
    """What each name in each directory stands for, apart from link counts and the times of directories."""
    inodes = directories(tree)
    return {
        (inodes[os.path.dirname(path) or "."], os.path.basename(path)): (
            (inode, facts[0]) if stat.S_ISDIR(facts[0]) else (inode, facts[0], *facts[2:])
        )
        for path, (inode, facts) in tree.items()
    }


def roll_back(snapshot):
    before = survey(".")
    held = {inode: (path, os.open(path, os.O_PATH)) for path, inode in directories(before).items()}
    watched = {inode: path for inode, (path, _) in held.items() if path != "bulk" and dice.random() < 0.7}
    watcher = Watcher(*watched.values())
    run("stratafs", "rollback", snapshot)
    events = watcher.events()
    paths = {inode: os.readlink(f"/proc/self/fd/{fd}") for inode, (_, fd) in held.items()}

    after, expected = survey("."), survey(f".snapshots/{snapshot}")
    assert after == expected, sorted(after.items() ^ expected.items())
    for path, inode in directories(after).items():
        assert paths.get(inode, os.path.abspath(path)) == os.path.abspath(path), (path, paths[inode])
    old, new = entries(before), entries(after)
    for directory, name in old.keys() | new.keys():
        key = (watched.get(directory), name)
        if directory in watched and old.get((directory, name)) != new.get((directory, name)):
            assert key in events, (key, old.get((directory, name)), new.get((directory, name)), events)
    watcher.close()
    for _, fd in held.values():
        os.close(fd)


for _ in range(40):
    change_something()
for number in range(ROUNDS):
    run("stratafs", "snapshot", f"s{number}")
    for _ in range(dice.choice((3, 10, 30))):
        change_something()
    # A large change takes another way: only what is really watched is replayed.
    if number % 3 == 0:
        run("bash", "-ec", "mkdir -p bulk; touch bulk/{1..260}")
    target = f"s{dice.randint(max(number - 4, 0), number)}"
    run("stratafs", "snapshot", f"t{number}")
    roll_back(target)
    if dice.random() < 0.6:
        roll_back(f"t{number}")
        shutil.rmtree("bulk", ignore_errors=True)
show("all rounds", "ok")
