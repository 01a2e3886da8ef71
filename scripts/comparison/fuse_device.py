"""Lets an ordinary user open /dev/fuse on a machine where only root can, as in many containers."""

import ctypes
import os
import stat
from pathlib import Path

from .process import mounts, run, succeeds

DEVICE = Path("/dev/fuse")
CLONE_NEWNS = 0x20000


def open_to_everyone(scratch: Path, needed: list[Path]) -> None:
    """Covers the device with one of mode 666, in a mount namespace of this process. The machine sees no change."""
    if DEVICE.stat().st_mode & 0o666 == 0o666:
        return
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNS) != 0:
        raise OSError(ctypes.get_errno(), f"cannot make a mount namespace: {os.strerror(ctypes.get_errno())}")
    run("mount", "--make-rslave", "/")
    # The namespace has a copy of every FUSE mount. Those copies would keep other people's daemons from exiting.
    for point, kind in mounts():
        if kind in ("fuse", "fuse.stratafs") and not any(path.is_relative_to(point) for path in [scratch, *needed]):
            succeeds("umount", "--lazy", "--no-canonicalize", "--internal-only", point)
    directory = scratch / "dev"
    directory.mkdir()
    # The scratch directory may be on a filesystem that is mounted with nodev.
    run("mount", "-t", "tmpfs", "tmpfs", directory)
    try:
        os.mknod(directory / "fuse", stat.S_IFCHR, DEVICE.stat().st_rdev)
        os.chmod(directory / "fuse", 0o666)
        run("mount", "--bind", directory / "fuse", DEVICE)
    finally:
        run("umount", directory)
