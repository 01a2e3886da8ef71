"""The contenders: how each is formatted, mounted, made cold and versioned."""

import os
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

IMAGE_BYTES = 16 << 30


def run(*command: str | Path, stdin: bytes | None = None) -> bytes:
    """Returns a command's output, or raises with what it wrote to standard error."""
    done = subprocess.run(command, input=stdin, capture_output=True, timeout=1800, check=False)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(map(str, command))}: {done.stderr.decode(errors='replace').strip()}")
    return done.stdout


def wait_until(ready: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + 60
    while not ready():
        if time.monotonic() > deadline:
            raise RuntimeError(f"timed out waiting for {what}")
        time.sleep(0.02)


class Filesystem:
    """A filesystem on a sparse image in a scratch folder. `root` is where the workloads run."""

    has_versions = False

    def __init__(self, scratch: Path) -> None:
        self.image = scratch / "image"
        self.mount_point = self.root = scratch / "mnt"

    def format(self) -> None:
        raise NotImplementedError

    def mount(self) -> None:
        raise NotImplementedError

    def unmount(self) -> None:
        raise NotImplementedError

    def create(self) -> None:
        self.mount_point.mkdir(exist_ok=True)
        self.image.touch(exist_ok=False)
        os.truncate(self.image, IMAGE_BYTES)
        self.format()
        self.mount()

    def destroy(self) -> None:
        if self.mount_point.is_mount():
            self.unmount()
        self.image.unlink(missing_ok=True)

    def make_cold(self) -> None:
        """Empties the caches above the filesystem, in it and below it."""
        self.unmount()
        with self.image.open("rb") as image:
            os.fsync(image.fileno())
            os.posix_fadvise(image.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        self.mount()

    def sync(self) -> None:
        run("sync", "--file-system", self.root)
        # That call does not reach a FUSE daemon, and this one does.
        run("sync", self.root)

    def snapshot(self, name: str) -> None:
        raise NotImplementedError

    def clone(self, snapshot: str, name: str) -> Path:
        raise NotImplementedError

    def diff(self, old: str, new: str) -> bytes | None:
        """What differs between two snapshots, or None if the filesystem cannot say."""
        return None

    def used_bytes(self) -> int:
        raise NotImplementedError


class Stratafs(Filesystem):
    has_versions = True
    index = "stratified"
    binary = os.environ.get("STRATAFS", "stratafs")

    def format(self, *options: str | Path) -> None:
        run(self.binary, "mkfs", self.image, "--size", str(IMAGE_BYTES), "--index", self.index, *options)

    def mount(self) -> None:
        run(self.binary, "mount", self.image, self.root)

    def unmount(self) -> None:
        run(self.binary, "umount", self.root)

    def sync(self) -> None:
        run(self.binary, "sync", self.root)

    def snapshot(self, name: str) -> None:
        run(self.binary, "snapshot", self.root, name)

    def clone(self, snapshot: str, name: str) -> Path:
        run(self.binary, "clone", self.root / ".snapshots" / snapshot, name)
        return self.root / ".branches" / name

    def diff(self, old: str, new: str) -> bytes:
        return run(self.binary, "diff", self.root / ".snapshots" / old, self.root / ".snapshots" / new)

    def used_bytes(self) -> int:
        run(self.binary, "sync", "--reclaim", self.root)
        space = os.statvfs(self.root)
        return (space.f_blocks - space.f_bfree) * space.f_frsize


class StratafsCow(Stratafs):
    index = "cow"


class Btrfs(Filesystem):
    has_versions = True

    def __init__(self, scratch: Path) -> None:
        super().__init__(scratch)
        self.root = self.mount_point / "main"

    def format(self) -> None:
        run("mkfs.btrfs", "--quiet", "--metadata", "single", self.image)

    def mount(self) -> None:
        loop = run("losetup", "--find", "--show", "--direct-io=on", self.image).decode().strip()
        try:
            run("mount", "-t", "btrfs", "-o", "noatime", loop, self.mount_point)
        finally:
            # A device that is in use is detached when it is unmounted.
            run("losetup", "--detach", loop)
        if not self.root.exists():
            run("btrfs", "subvolume", "create", self.root)

    def unmount(self) -> None:
        run("umount", self.mount_point)

    def snapshot(self, name: str) -> None:
        run("btrfs", "subvolume", "snapshot", "-r", self.root, self.mount_point / name)

    def clone(self, snapshot: str, name: str) -> Path:
        run("btrfs", "subvolume", "snapshot", self.mount_point / snapshot, self.mount_point / name)
        return self.mount_point / name

    def diff(self, old: str, new: str) -> bytes:
        stream = run("btrfs", "send", "--quiet", "--no-data", "-p", self.mount_point / old, self.mount_point / new)
        return run("btrfs", "receive", "--dump", stdin=stream)

    def used_bytes(self) -> int:
        self.sync()
        lines = run("btrfs", "filesystem", "df", "--raw", self.root).decode().splitlines()
        return sum(int(line.rpartition("used=")[2]) for line in lines)


class ZfsFuse(Filesystem):
    has_versions = True
    pool = "stratafs-comparison"
    daemon: subprocess.Popen[bytes] | None = None

    @staticmethod
    def daemon_answers() -> bool:
        return subprocess.run(["zpool", "list"], capture_output=True, check=False).returncode == 0

    def start_daemon(self) -> None:
        if self.daemon is None:
            if self.daemon_answers():
                raise RuntimeError("zfs-fuse is running already: stop it, or leave it out with --filesystems")
            timeouts = ["--fuse-attr-timeout", "3600", "--fuse-entry-timeout", "3600"]
            command = ["zfs-fuse", "--no-daemon", "--no-kstat-mount", "--max-arc-size", "1024", *timeouts]
            self.daemon = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            wait_until(self.daemon_answers, "zfs-fuse")

    def stop_daemon(self) -> None:
        if self.daemon is not None:
            self.daemon.terminate()
            self.daemon.wait(120)
            self.daemon = None

    def format(self) -> None:
        self.start_daemon()
        run("zpool", "create", "-o", "cachefile=none", "-O", "atime=off", "-m", self.root, self.pool, self.image)

    def mount(self) -> None:
        if self.daemon is None:
            self.start_daemon()
            run("zpool", "import", "-o", "cachefile=none", "-d", self.image.parent, self.pool)

    def unmount(self) -> None:
        run("zpool", "export", self.pool)
        self.stop_daemon()

    def destroy(self) -> None:
        try:
            super().destroy()
        finally:
            self.stop_daemon()

    def snapshot(self, name: str) -> None:
        run("zfs", "snapshot", f"{self.pool}@{name}")

    def clone(self, snapshot: str, name: str) -> Path:
        run("zfs", "clone", f"{self.pool}@{snapshot}", f"{self.pool}/{name}")
        return self.root / name

    def used_bytes(self) -> int:
        # Making a snapshot is what commits a transaction group.
        self.snapshot(f"commit-{time.monotonic_ns()}")
        return int(run("zfs", "get", "-Hp", "-o", "value", "used", self.pool))


class Fuse2fs(Filesystem):
    daemon: subprocess.Popen[bytes]

    def format(self) -> None:
        run("mkfs.ext4", "-q", "-O", "^has_journal", self.image)

    def mount(self) -> None:
        command = ["fuse2fs", str(self.image), str(self.root), "-f"]
        self.daemon = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        wait_until(self.root.is_mount, "fuse2fs")

    def unmount(self) -> None:
        run("umount", self.root)
        self.daemon.wait(120)


class Mounted(Filesystem):
    """A new folder on a filesystem that is mounted already, for which cold means only that the kernel's caches are."""

    def __init__(self, scratch: Path, folder: Path) -> None:
        super().__init__(scratch)
        self.root = folder / scratch.name

    def create(self) -> None:
        self.root.mkdir()

    def destroy(self) -> None:
        run("rm", "-rf", "--", self.root)

    def make_cold(self) -> None:
        self.sync()
        Path("/proc/sys/vm/drop_caches").write_text("3")


class Served(Mounted):
    """As Mounted, for a FUSE program that runs only during its own turns, since one that polls would slow the rest."""

    daemon: subprocess.Popen[bytes]

    def __init__(self, scratch: Path, command: list[str]) -> None:
        super().__init__(scratch, scratch / "mnt")
        self.command = [str(self.mount_point) if word == "{}" else word for word in command]

    def create(self) -> None:
        self.mount_point.mkdir(exist_ok=True)
        self.daemon = subprocess.Popen(self.command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        wait_until(self.mount_point.is_mount, self.command[0])
        super().create()

    def destroy(self) -> None:
        if self.mount_point.is_mount():
            run("umount", self.mount_point)
            self.daemon.wait(120)


KINDS: dict[str, Callable[[Path], Filesystem]] = {
    "stratafs": Stratafs,
    "cow": StratafsCow,
    "btrfs": Btrfs,
    "zfs-fuse": ZfsFuse,
    "fuse2fs": Fuse2fs,
}
