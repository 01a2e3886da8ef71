"""The interface of a contender, and its implementations for stratafs and for filesystems that the caller supplies."""

import json
import os
import pwd
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .process import Word, is_mounted, run, start, succeeds, wait_until

IMAGE_BYTES = 16 << 30


@dataclass(frozen=True)
class Setting:
    """What a contender is given for one turn."""

    directory: Path
    """An empty directory for its image and mount point."""
    stratafs: Path
    """The binary, in a place where every user can run it."""
    wrapper: tuple[Word, ...] = ()
    """A command prefix for FUSE daemons, which prepares them for counting."""


class Filesystem:
    """A filesystem on a sparse image. The workloads run in `root`."""

    has_versions = False
    can_mount_read_only = False
    can_be_counted = False
    """Whether it has one FUSE daemon, which is started through `Setting.wrapper`."""
    user: pwd.struct_passwd | None = None
    """Who mounts and uses it, if not root."""
    daemon: subprocess.Popen[bytes] | None = None

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.image = setting.directory / "image"
        self.mount_point = self.root = setting.directory / "mnt"

    def run(self, *command: Word, discard_output: bool = False) -> bytes:
        """Runs a command as the user of this filesystem."""
        return run(*command, user=self.user, cwd=self.setting.directory, discard_output=discard_output)

    def format(self) -> None:
        raise NotImplementedError

    def mount(self, read_only: bool = False) -> None:
        raise NotImplementedError

    def unmount(self) -> None:
        raise NotImplementedError

    def create(self) -> None:
        if self.user:
            os.chown(self.setting.directory, self.user.pw_uid, self.user.pw_gid)
        self.run("mkdir", self.mount_point)
        self.run("truncate", "--size", str(IMAGE_BYTES), self.image)
        self.format()
        self.mount()

    def destroy(self) -> None:
        if is_mounted(self.mount_point):
            self.unmount()
        self.image.unlink(missing_ok=True)

    def make_cold(self, read_only: bool = False) -> None:
        """Empties the caches above the filesystem, in it and below it."""
        self.unmount()
        with self.image.open("rb") as image:
            os.fsync(image.fileno())
            os.posix_fadvise(image.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        self.mount(read_only)

    def sync(self) -> None:
        self.run("sync", "--file-system", self.root)
        # syncfs does not reach a FUSE daemon, but an fsync of the root does.
        self.run("sync", self.root)

    def snapshot(self, name: str) -> None:
        raise NotImplementedError

    def clone(self, snapshot: str, name: str) -> Path:
        raise NotImplementedError

    def diff(self, old: str, new: str) -> bytes | None:
        """What differs between two snapshots, or None if the filesystem cannot say."""
        return None

    def used_bytes(self) -> int:
        self.sync()
        total, free, unit = map(int, self.run("stat", "--file-system", "--format=%b %f %S", self.mount_point).split())
        return (total - free) * unit

    def device_requests(self) -> dict[str, int]:
        """Running totals of the requests made of the image, if the filesystem counts them."""
        return {}

    def start_daemon(self, *command: Word) -> None:
        daemon = self.daemon = start(*self.setting.wrapper, *command)
        wait_until(lambda: is_mounted(self.mount_point) or daemon.poll() is not None, str(command[0]))
        if daemon.returncode is not None:
            raise RuntimeError(f"{command[0]} ended with status {daemon.returncode} instead of mounting")

    def wait_for_daemon(self) -> None:
        if self.daemon:
            self.daemon.wait(120)
            self.daemon = None


class Stratafs(Filesystem):
    has_versions = can_mount_read_only = can_be_counted = True
    index = "stratified"

    def command(self, *arguments: Word) -> bytes:
        return self.run(self.setting.stratafs, *arguments)

    def has_command(self, name: str) -> bool:
        """An earlier release, measured through `$STRATAFS`, may lack a command."""
        return succeeds(self.setting.stratafs, name, "--help")

    def format(self, *options: Word) -> None:
        self.command("mkfs", self.image, "--size", str(IMAGE_BYTES), "--index", self.index, *options)

    def mount(self, read_only: bool = False) -> None:
        arguments: list[Word] = ["mount", self.image, self.root, *(["-o", "ro"] if read_only else [])]
        if self.setting.wrapper:
            self.start_daemon(self.setting.stratafs, *arguments, "--foreground")
        else:
            self.command(*arguments)

    def unmount(self) -> None:
        self.command("umount", self.root)
        self.wait_for_daemon()

    def sync(self) -> None:
        self.command("sync", self.root)

    def snapshot(self, name: str) -> None:
        self.command("snapshot", self.root, name)

    def clone(self, snapshot: str, name: str) -> Path:
        self.command("clone", self.root / ".snapshots" / snapshot, name)
        return self.root / ".branches" / name

    def diff(self, old: str, new: str) -> bytes:
        return self.command("diff", self.root / ".snapshots" / old, self.root / ".snapshots" / new)

    def used_bytes(self) -> int:
        self.command("sync", "--reclaim", self.root)
        return super().used_bytes()

    def device_requests(self) -> dict[str, int]:
        io: dict[str, Any] = json.loads(self.command("status", "--json", self.root))["io"]
        return {f"device {kind}": io[kind] for kind in ["reads", "writes", "flushes"]}


class StratafsCow(Stratafs):
    index = "cow"


class StratafsAsUser(Stratafs):
    """Formatted, mounted and used by an ordinary user, who cannot raise the kernel's readahead and queue limits."""

    can_be_counted = False
    user = pwd.getpwnam("nobody")


class Mounted(Filesystem):
    """A new directory on a filesystem that is mounted already. Making it cold drops only the kernel's caches."""

    def __init__(self, setting: Setting, directory: Path) -> None:
        super().__init__(setting)
        self.root = directory / setting.directory.parent.name

    def create(self) -> None:
        self.root.mkdir()

    def destroy(self) -> None:
        shutil.rmtree(self.root, ignore_errors=True)

    def make_cold(self, read_only: bool = False) -> None:
        self.sync()
        Path("/proc/sys/vm/drop_caches").write_text("3")


class Served(Mounted):
    """Like Mounted, for a FUSE program. It runs only during its own turns, since one that polls would slow the rest."""

    can_be_counted = True

    def __init__(self, setting: Setting, command: list[str]) -> None:
        super().__init__(setting, setting.directory / "mnt")
        self.command = [str(self.mount_point) if word == "{}" else word for word in command]

    def create(self) -> None:
        self.mount_point.mkdir()
        self.start_daemon(*self.command)
        super().create()

    def destroy(self) -> None:
        if is_mounted(self.mount_point):
            run("umount", self.mount_point)
            self.wait_for_daemon()
