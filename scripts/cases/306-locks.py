# flock and fcntl locks keep out other processes, under every name of a file.
# groups: auto semantics ext4
import os
from fcntl import LOCK_EX, LOCK_NB, LOCK_SH, LOCK_UN, flock, lockf

from calls import attempt, create, spawn


def other_process(what, lock, how, *bytes_locked):
    spawn(lambda: attempt(what, lock, create("alias"), how | LOCK_NB, *bytes_locked))()


fd = create("file")
os.link("file", "alias")
flock(fd, LOCK_SH)
other_process("flock, shared beside shared", flock, LOCK_SH)
other_process("flock, exclusive beside shared", flock, LOCK_EX)
flock(fd, LOCK_UN)
other_process("flock, after unlocking", flock, LOCK_EX)

lockf(fd, LOCK_EX, 100, 0)
other_process("fcntl, overlapping", lockf, LOCK_SH, 10, 95)
other_process("fcntl, adjacent", lockf, LOCK_EX, 10, 100)
os.rename("file", "renamed")
other_process("fcntl, after a rename", lockf, LOCK_EX, 1, 0)
os.close(create("renamed"))
other_process("fcntl, after the owner closed any descriptor", lockf, LOCK_EX, 1, 0)
