"""Runs each workload on each filesystem in turn, for some rounds, and reports."""

import argparse
import shlex
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from .filesystems import KINDS, Filesystem, Mounted, Served
from .report import SUBJECT, Results, figure
from .workloads import WORKLOADS, Inputs


@dataclass(frozen=True)
class Column:
    name: str
    make: Callable[[Path], Filesystem]
    round_limit: int | None = None


def filesystem(text: str) -> Column:
    name, _, rounds = text.partition(":")
    if name not in KINDS:
        raise argparse.ArgumentTypeError(f"{name} is not one of {', '.join(KINDS)}")
    return Column(name, KINDS[name], int(rounds) if rounds else None)


def mounted(text: str) -> Column:
    name, _, folder = text.partition("=")
    if not folder or not Path(folder).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not NAME=FOLDER with a folder that exists")
    return Column(name, partial(Mounted, folder=Path(folder).resolve()))


def served(text: str) -> Column:
    name, _, command = text.partition("=")
    words = shlex.split(command)
    if "{}" not in words:
        raise argparse.ArgumentTypeError(f"{text} is not NAME=COMMAND with {{}} for the mount point")
    return Column(name, partial(Served, command=words))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/compare", description=__doc__)
    add = parser.add_argument
    everything = [filesystem(name) for name in KINDS]
    add("--filesystems", nargs="+", type=filesystem, default=everything, metavar="NAME[:ROUNDS]", help=" ".join(KINDS))
    add("--mounted", action="append", type=mounted, default=[], metavar="NAME=FOLDER", help="a further column")
    add("--served", action="append", type=served, default=[], metavar="NAME=COMMAND", help="one that mounts {}")
    add("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    add("--rounds", type=int, default=3)
    add("--scale", type=float, default=1, help="a fraction of the full sizes")
    add("--scratch", type=Path, default=Path("/var/tmp"), help="where the images go")
    add("--plots", type=Path, metavar="FOLDER", help="where to write SVG plots")
    return parser.parse_args()


def measure(columns: list[Column], workloads: list[str], rounds: int, inputs: Inputs) -> Results:
    results = Results([column.name for column in columns])
    for workload in workloads:
        for number in range(rounds):
            # Every other round runs in reverse, so that no column always follows the same one.
            for column in columns[:: -1 if number % 2 else 1]:
                if column.round_limit is not None and number >= column.round_limit:
                    continue
                fs = column.make(inputs.scratch)
                try:
                    fs.create()
                    for what, value in WORKLOADS[workload](fs, inputs):
                        print(f"{column.name}: {what.title}: {figure(value)} {what.unit}", file=sys.stderr)
                        results.add(what, column.name, value)
                finally:
                    fs.destroy()
    return results


def main() -> None:
    arguments = parse_arguments()
    columns = arguments.filesystems + arguments.mounted + arguments.served
    with tempfile.TemporaryDirectory(prefix="stratafs-comparison-", dir=arguments.scratch) as scratch:
        results = measure(columns, arguments.workloads, arguments.rounds, Inputs(Path(scratch), arguments.scale))
    print(results.table(), end="")
    if arguments.plots:
        arguments.plots.mkdir(parents=True, exist_ok=True)
        others = [name for name in results.columns if name != "btrfs"]
        (arguments.plots / "against-btrfs.svg").write_text(results.plot("btrfs", [SUBJECT]))
        (arguments.plots / "all-against-btrfs.svg").write_text(results.plot("btrfs", others))


try:
    main()
except (OSError, RuntimeError) as error:
    sys.exit(f"compare: {error}")
