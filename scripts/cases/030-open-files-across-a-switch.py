# Programs keep the files that a merge or rollback replaces, and notice nothing of those that it leaves alone.
# groups: auto versions
# user: nobody
import fcntl
import mmap
import os
import re
import shutil
import socket
import subprocess

from calls import MIB, attempt, create, get, put, run, show


def stratafs(*arguments):
    done = subprocess.run(["stratafs", *arguments], capture_output=True, text=True, check=False)
    message = re.sub(
        r"\S*mnt: ", "", re.sub(r"(python|program)[\d.]*( \(process)? \d+", r"\1\2 N", done.stderr)
    ).strip()
    show(" ".join(arguments), f"{done.returncode} {message}".strip())


def read(fd):
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(fd, 100, 0)


def is_locked(name):
    return subprocess.run(["flock", "-n", name, "true"], check=False).returncode != 0


def used_mib():
    run("stratafs", "sync", "--reclaim", ".")
    space = os.statvfs(".")
    return (space.f_blocks - space.f_bfree) * space.f_frsize // MIB


for name in ("replaced", "removed", "edited", "lock", "read-only"):
    put(name, b"old " + name.encode())
os.chmod("read-only", 0o444)
shutil.copy("/bin/cat", "program")
server = socket.socket(socket.AF_UNIX)
server.bind("socket")
server.listen()
run("stratafs", "snapshot", ".", "base")
run("stratafs", "clone", ".", "work")
changes = """cd .branches/work; echo new >new; mv new replaced; rm removed; printf 'longer and newer' >edited
    chmod 644 read-only; printf short >read-only; chmod 444 read-only
    ln lock second-lock; ln socket second-socket; cp /bin/true new; mv new program"""
run("bash", "-ec", changes)

readers = {name: os.open(name, os.O_RDONLY) for name in ("replaced", "removed", "edited")}
mapping = mmap.mmap(readers["replaced"], 0, prot=mmap.PROT_READ)
lock = create("lock")
fcntl.flock(lock, fcntl.LOCK_EX)
program = subprocess.Popen(["./program"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
get("read-only")

writer = create("edited")
stratafs("merge", "work")
os.close(writer)
run("stratafs", "merge", "work")
for name, fd in readers.items():
    show(f"open file {name}", (read(fd), os.fstat(fd).st_nlink))
show("mapping", mapping[:])
show("by name", [get(name) for name in ("replaced", "edited", "read-only")])
show("program", program.communicate(b"still running")[0])
show("lock is held, links", (is_locked("lock"), os.fstat(lock).st_nlink))
attempt("socket", socket.socket(socket.AF_UNIX).connect, "second-socket")

stratafs("rollback", "--if-idle", "base")
show("after the refusal", get("edited"))
mapping.close()
for fd in readers.values():
    os.close(fd)
stratafs("rollback", "--if-idle", "base")
show("lock is held, links", (is_locked("lock"), os.fstat(lock).st_nlink))

program = subprocess.Popen(["./program"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
run("stratafs", "clone", ".", "in-place")
shutil.copy("/bin/true", ".branches/in-place/program")
stratafs("merge", "in-place")
stratafs("restore", "program", "--from", "work")
show("program", (program.communicate(b"still running")[0], get("program") == get("/bin/true")))

before = used_mib()
log, scratch = create("log"), os.open(".", os.O_TMPFILE | os.O_RDWR)
os.write(log, os.urandom(20 * MIB))
os.write(scratch, b"scratch")
stratafs("rollback", "base")
os.pwrite(log, b"written later".ljust(100), 0)
os.fsync(log)
show("files without a name", (read(log).strip(), os.fstat(log).st_size // MIB, read(scratch)))
show("diff", repr(run("stratafs", "diff", "base")))
os.close(log)
show("their space returns", any(used_mib() < before + 5 for _ in range(10)))
