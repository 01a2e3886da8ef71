"""Runs each workload on each filesystem in turn, for some rounds, and reports."""

import argparse
import os
import shlex
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from . import fuse_device, report
from .counters import Callgrind, Counter, Native
from .filesystems import Filesystem, Mounted, Served, Setting, Stratafs, StratafsAsUser, StratafsCow
from .inputs import Inputs
from .measures import Results, Turn
from .peers import Btrfs, Fuse2fs, FuseOverlayfs, Overlayfs, ZfsFuse
from .process import run
from .workloads import WORKLOADS

KINDS: dict[str, type[Filesystem]] = {
    "stratafs": Stratafs,
    "user": StratafsAsUser,
    "cow": StratafsCow,
    "btrfs": Btrfs,
    "overlayfs": Overlayfs,
    "fuse-overlayfs": FuseOverlayfs,
    "zfs-fuse": ZfsFuse,
    "fuse2fs": Fuse2fs,
}


@dataclass(frozen=True)
class Column:
    name: str
    make: Callable[[Setting], Filesystem]
    round_limit: int | None = None


def filesystem(text: str) -> Column:
    name, _, rounds = text.partition(":")
    if name not in KINDS:
        raise argparse.ArgumentTypeError(f"{name} is not one of {', '.join(KINDS)}")
    return Column(name, KINDS[name], int(rounds) if rounds else None)


def mounted(text: str) -> Column:
    name, _, directory = text.partition("=")
    if not directory or not Path(directory).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not NAME=DIR with a directory that exists")
    return Column(name, partial(Mounted, directory=Path(directory).resolve()))


def served(text: str) -> Column:
    name, _, command = text.partition("=")
    words = shlex.split(command)
    if "{}" not in words:
        raise argparse.ArgumentTypeError(f"{text} is not NAME=COMMAND with {{}} for the mount point")
    return Column(name, partial(Served, command=words))


def absolute(text: str) -> Path:
    return Path(text).resolve()


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/compare", description=__doc__)
    add = parser.add_argument
    everything = [filesystem(name) for name in KINDS]
    add("--filesystems", nargs="+", type=filesystem, default=everything, metavar="NAME[:ROUNDS]", help=" ".join(KINDS))
    add("--mounted", action="append", type=mounted, default=[], metavar="NAME=DIR", help="a further column")
    add("--served", action="append", type=served, default=[], metavar="NAME=COMMAND", help="one that mounts {}")
    add("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    add("--rounds", type=int, default=3)
    add("--scale", type=float, default=1, help="a fraction of the full sizes; below 1 the workspace is a tiny one")
    add("--workspace", type=absolute, metavar="DIR", help="use the full workspace, and keep it there for the next run")
    add("--scratch", type=absolute, default=Path("/var/tmp"), help="where the images go")
    add("--plots", type=Path, metavar="DIR", help="where to write SVG plots")
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--counts", dest="counter", action="store_const", const=Native, help="count the daemons' work instead of timing"
    )
    add("--callgrind", dest="counter", action="store_const", const=Callgrind, help="count instructions with valgrind")
    return parser.parse_args()


def measure(columns: list[Column], arguments: argparse.Namespace, scratch: Path) -> Results:
    counter: Counter | None = arguments.counter(scratch) if arguments.counter else None
    binary = Path(shutil.copy(shutil.which(os.environ["STRATAFS"]) or os.environ["STRATAFS"], scratch / "stratafs"))
    setting = Setting(scratch / "turn", binary, counter.wrapper if counter else ())
    if counter:
        columns = [column for column in columns if column.make(setting).can_be_counted]
        if not columns:
            raise RuntimeError("only stratafs, cow, fuse2fs and --served can be counted")
    if any(column.make(setting).user for column in columns):
        roots = [column.make(setting).root for column in columns]
        fuse_device.open_to_everyone(scratch, [*roots, Path.cwd(), Path(__file__), arguments.workspace or scratch])
    inputs, results = Inputs(scratch, arguments.scale, arguments.workspace), Results([it.name for it in columns])
    for workload in arguments.workloads:
        for number in range(arguments.rounds):
            # Every other round runs in reverse, so that no column always follows the same one.
            for column in columns[:: -1 if number % 2 else 1]:
                if column.round_limit is not None and number >= column.round_limit:
                    continue
                setting.directory.mkdir()
                fs = column.make(setting)
                try:
                    fs.create()
                    WORKLOADS[workload](Turn(workload, column.name, fs, inputs, results, counter))
                finally:
                    fs.destroy()
                run("rm", "-rf", "--one-file-system", setting.directory)
    return results


def main() -> None:
    arguments = parse_arguments()
    columns = arguments.filesystems + arguments.mounted + arguments.served
    # An exit unwinds the stack, which unmounts and removes the images.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("compare: terminated"))
    # The ordinary user must be able to read the inputs.
    os.umask(0o022)
    with tempfile.TemporaryDirectory(prefix="stratafs-comparison-", dir=arguments.scratch) as scratch:
        os.chmod(scratch, 0o755)
        results = measure(columns, arguments, Path(scratch))
    print(report.render(results, arguments.plots, os.environ["STRATAFS_REPORT"]), end="")


try:
    main()
except (OSError, RuntimeError) as error:
    sys.exit(f"compare: {error}")
