# A daemon that is killed together with its rescue process, while it waits in the kernel, cannot finish dying.
# `stratafs umount` and `stratafs mount` free it.
# groups: auto crash
import glob
import os
import signal
import subprocess
import time

from calls import create, get, run, show
from writers import outside, scatter

MNT, IMAGE, WORK = (os.environ[name] for name in ("MNT", "IMAGE", "WORK"))


def shell(script):
    outside(run, "bash", "-ec", f'source "$LIB/mounts.sh"; {script}')


def read_all(pattern):
    for path in glob.glob(pattern):
        try:
            yield path, get(path)
        except OSError:
            continue


def try_to_get_stuck():
    daemon = int(get(f"{WORK}/daemon.pid"))
    writer = os.fork()
    if writer == 0:
        fd = create(f"{MNT}/file")
        try:
            while True:
                scatter(fd, 1)
                os.lseek(fd, 0, os.SEEK_DATA)
        finally:
            os._exit(0)
    while not any(name.startswith(b"wait") for _, name in read_all(f"/proc/{daemon}/task/*/comm")):
        pass
    for path, line in read_all("/proc/[0-9]*/cmdline"):
        if line.startswith(b"fuse-rescue"):
            os.kill(int(path.split("/")[2]), signal.SIGKILL)
    os.kill(daemon, signal.SIGKILL)
    time.sleep(0.5)
    return len(glob.glob(f"/proc/{daemon}/task/*")) == 2, writer


def get_stuck():
    """The kill must come while the daemon waits, which takes a few tries at most."""
    while True:
        is_stuck, writer = try_to_get_stuck()
        if is_stuck:
            return writer
        shell('stratafs umount "$MNT"; await daemon_is_gone; mount_image')


os.chdir("/")
writer = get_stuck()
run("stratafs", "umount", MNT)
show("umount frees the writer", os.waitpid(writer, 0)[1] == 0)
shell("await daemon_is_gone; mount_image")

writer = get_stuck()
complaint = subprocess.run(["stratafs", "mount", IMAGE, MNT], capture_output=True, text=True, check=False).stderr
show("mount says", complaint.strip().rsplit(": ", 1)[-1])
show("and frees the writer", os.waitpid(writer, 0)[1] == 0)
shell('stratafs umount "$MNT"; await daemon_is_gone; mount_image')
