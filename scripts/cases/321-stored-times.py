# The image has the mtime that the kernel showed, even if the clock ticks before the daemon serves the change.
# groups: auto semantics
import mmap
import os
import signal
import threading

from calls import create, fallocate, get, remount, show

KEEP_SIZE, PUNCH_HOLE = 1, 2
daemon = int(get(os.environ["WORK"] + "/daemon.pid"))
page = mmap.mmap(-1, 4096)
changes = {
    "allocating": lambda file: fallocate(file, KEEP_SIZE, 0, 8192),
    "punching": lambda file: fallocate(file, KEEP_SIZE | PUNCH_HOLE, 0, 100),
    "writing directly": lambda file: os.pwrite(file, page, 0),
}


def shown_mtime(name, change):
    file = create(name, os.O_DIRECT)
    os.pwrite(file, page, 0)
    os.fsync(file)
    resume = threading.Timer(0.03, os.kill, (daemon, signal.SIGCONT))
    # If the kernel has sent the present time already, it sends none for the change.
    os.utime(file)
    # This leaves the kernel with nothing to ask before it stamps the next change.
    change(file)
    os.kill(daemon, signal.SIGSTOP)
    resume.start()
    change(file)
    resume.join()
    os.close(file)
    return os.stat(name).st_mtime_ns


shown = {what: [shown_mtime(f"{what} {n}", change) for n in range(10)] for what, change in changes.items()}
for what, change in changes.items():
    file = create(what, os.O_DIRECT)
    os.utime(file, (1, 1))
    change(file)
    os.close(file)
remount()
for what, mtimes in shown.items():
    stored = [os.stat(f"{what} {n}").st_mtime_ns for n in range(10)]
    show(f"after {what}, the image has the times that were shown", stored == mtimes)
    show(f"{what} renews an old time", os.stat(what).st_mtime > 1)
