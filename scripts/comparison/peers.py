"""The filesystems that stratafs is compared with."""

import time
from pathlib import Path

from .filesystems import Filesystem, Setting
from .process import is_mounted, run, start, succeeds, wait_until


def mount_on_loop(image: Path, mount_point: Path, kind: str, read_only: bool) -> None:
    """Direct I/O keeps the image out of the host's page cache, as it is for stratafs."""
    loop = run("losetup", "--find", "--show", "--direct-io=on", image).decode().strip()
    try:
        run("mount", "-t", kind, "-o", "noatime,ro" if read_only else "noatime", loop, mount_point)
    finally:
        # A device that is in use is detached when it is unmounted.
        run("losetup", "--detach", loop)


class Btrfs(Filesystem):
    has_versions = can_mount_read_only = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.root = self.mount_point / "main"

    def format(self) -> None:
        run("mkfs.btrfs", "--quiet", "--metadata", "single", self.image)

    def mount(self, read_only: bool = False) -> None:
        mount_on_loop(self.image, self.mount_point, "btrfs", read_only)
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


class Overlayfs(Filesystem):
    """Layers on ext4, used as a container runtime uses them.

    A snapshot unmounts the root, turns its upper layer into a lower one, and mounts it again with a new upper layer.
    A clone is one more overlay on the lower layers of a snapshot.
    """

    has_versions = True

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.root = self.mount_point / "main"
        self.layer_count = 0
        self.lower_layers: list[str] = []
        """Those of the root, topmost first. The names are short and relative, since mount options must fit a page."""
        self.upper_layer = ""
        self.snapshots: dict[str, list[str]] = {}
        self.clones: list[Path] = []

    def format(self) -> None:
        run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", self.image)

    def new_layer(self) -> str:
        self.layer_count += 1
        for name in [f"{self.layer_count}", f"{self.layer_count}.work"]:
            (self.mount_point / name).mkdir()
        return str(self.layer_count)

    def mount_command(self) -> list[str]:
        return ["mount", "-t", "overlay", "overlay"]

    def mount_overlay(self, lower_layers: list[str], upper_layer: str, target: Path) -> None:
        target.mkdir(exist_ok=True)
        options = f"noatime,lowerdir={':'.join(lower_layers)},upperdir={upper_layer},workdir={upper_layer}.work"
        run(*self.mount_command(), "-o", options, target, cwd=self.mount_point)

    def mount(self, read_only: bool = False) -> None:
        mount_on_loop(self.image, self.mount_point, "ext4", read_only)
        if not self.upper_layer:
            self.lower_layers, self.upper_layer = [self.new_layer()], self.new_layer()
        self.mount_overlay(self.lower_layers, self.upper_layer, self.root)

    def unmount(self) -> None:
        for target in filter(is_mounted, [*self.clones, self.root]):
            run("umount", target)
        self.clones.clear()
        # A FUSE daemon keeps its layers open for a moment after its unmount.
        wait_until(lambda: succeeds("umount", self.mount_point), "the layers to be released")

    def sync(self) -> None:
        super().sync()
        run("sync", "--file-system", self.mount_point)

    def snapshot(self, name: str) -> None:
        run("umount", self.root)
        self.snapshots[name] = self.lower_layers = [self.upper_layer, *self.lower_layers]
        self.upper_layer = self.new_layer()
        self.mount_overlay(self.lower_layers, self.upper_layer, self.root)

    def clone(self, snapshot: str, name: str) -> Path:
        self.clones.append(self.mount_point / name)
        self.mount_overlay(self.snapshots[snapshot], self.new_layer(), self.clones[-1])
        return self.clones[-1]


class FuseOverlayfs(Overlayfs):
    def mount_command(self) -> list[str]:
        return ["fuse-overlayfs"]


class ZfsFuse(Filesystem):
    has_versions = True
    pool = "stratafs-comparison"

    def start_zfs(self) -> None:
        if succeeds("zpool", "list"):
            raise RuntimeError("zfs-fuse is running already: stop it, or leave it out with --filesystems")
        timeouts = ["--fuse-attr-timeout", "3600", "--fuse-entry-timeout", "3600"]
        self.daemon = start("zfs-fuse", "--no-daemon", "--no-kstat-mount", "--max-arc-size", "1024", *timeouts)
        wait_until(lambda: succeeds("zpool", "list"), "zfs-fuse")

    def stop_zfs(self) -> None:
        if self.daemon:
            self.daemon.terminate()
            self.wait_for_daemon()

    def format(self) -> None:
        self.start_zfs()
        run("zpool", "create", "-o", "cachefile=none", "-O", "atime=off", "-m", self.root, self.pool, self.image)

    def mount(self, read_only: bool = False) -> None:
        if self.daemon is None:
            self.start_zfs()
            run("zpool", "import", "-o", "cachefile=none", "-d", self.image.parent, self.pool)

    def unmount(self) -> None:
        run("zpool", "export", self.pool)
        self.stop_zfs()

    def destroy(self) -> None:
        try:
            super().destroy()
        finally:
            self.stop_zfs()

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
    can_be_counted = True

    def format(self) -> None:
        run("mkfs.ext4", "-q", "-O", "^has_journal", self.image)

    def mount(self, read_only: bool = False) -> None:
        self.start_daemon("fuse2fs", self.image, self.root, "-f")

    def unmount(self) -> None:
        run("umount", self.root)
        self.wait_for_daemon()
