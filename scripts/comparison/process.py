"""Running commands and waiting for conditions."""

import os
import pwd
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

Word = str | Path
TIME_LIMIT_SECONDS = 3600


def run(
    *command: Word,
    stdin: bytes | None = None,
    cwd: Path | None = None,
    user: pwd.struct_passwd | None = None,
    discard_output: bool = False,
) -> bytes:
    """Returns a command's output, or raises with what it wrote to standard error."""
    done = subprocess.run(
        command,
        input=stdin,
        stdout=subprocess.DEVNULL if discard_output else subprocess.PIPE,
        stderr=subprocess.PIPE,
        cwd=cwd,
        user=user.pw_uid if user else None,
        group=user.pw_gid if user else None,
        extra_groups=[] if user else None,
        timeout=TIME_LIMIT_SECONDS,
        check=False,
    )
    if done.returncode != 0:
        words = " ".join(map(str, command[:12]))
        raise RuntimeError(f"{words}: {done.stderr.decode(errors='replace').strip() or f'status {done.returncode}'}")
    return done.stdout or b""


def succeeds(*command: Word) -> bool:
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


def start(*command: Word) -> subprocess.Popen[bytes]:
    """Starts a daemon that stays in the foreground."""
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def wait_until(ready: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + 120
    while not ready():
        if time.monotonic() > deadline:
            raise RuntimeError(f"timed out waiting for {what}")
        time.sleep(0.02)


def mounts() -> list[tuple[Path, str]]:
    """Each mount point with its filesystem type. Unlike `stat`, this also works for another user's FUSE mount."""
    entries = (line.split() for line in Path("/proc/self/mounts").read_bytes().splitlines())
    unescaped = ((fields[1].decode("unicode_escape").encode("latin-1"), fields[2]) for fields in entries)
    return [(Path(os.fsdecode(point)), kind.decode()) for point, kind in unescaped]


def is_mounted(path: Path) -> bool:
    return any(point == path for point, _ in mounts())
