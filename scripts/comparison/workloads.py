"""What is measured. A workload runs on a fresh filesystem and yields pairs of a measure and its figure."""

import json
import os
import random
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from .filesystems import Filesystem, Stratafs, run

MIB = 1 << 20
FIO_JOBS = Path(__file__).parent.parent / "fio" / "data.fio"


@dataclass(frozen=True)
class Measure:
    title: str
    unit: str
    peer: str
    """The column that the target is a ratio to."""
    target: float
    """How many times better than the peer stratafs should be."""
    peer_measure: "Measure | None" = None
    """The peer's measure, if it is not this one."""

    @property
    def higher_is_better(self) -> bool:
        return self.unit.endswith("/s")


SEQUENTIAL_WRITE = Measure("Sequential write, then fsync", "MiB/s", "btrfs", 1)
SEQUENTIAL_READ = Measure("Cold sequential read", "MiB/s", "btrfs", 0.7)
RANDOM_READ = Measure("Cold random 4 KiB reads", "/s", "btrfs", 1)
RANDOM_WRITE = Measure("Random 4 KiB writes after a snapshot", "/s", "btrfs", 3)
SYNCED_WRITE = Measure("Random 4 KiB write and fsync", "/s", "btrfs", 4)
UNTAR = Measure("tar x, then sync", "files/s", "ceiling", 0.9)
COLD_DU = Measure("Cold du", "files/s", "btrfs", 1.5)
COLD_CAT = Measure("Cold cat", "files/s", "btrfs", 1)
WARM_CAT = Measure("Warm cat", "files/s", "ceiling", 0.9)
REMOVE = Measure("rm -rf, then sync", "files/s", "ceiling", 0.8)
IMPORT = Measure("mkfs --from, against tar x", "files/s", "btrfs", 4, UNTAR)
CLONE = Measure("Clone", "ms", "btrfs", 10)
SNAPSHOT = Measure("Snapshot", "ms", "btrfs", 20)
CHANGE_SPACE = Measure("Space for a change in a clone", "bytes", "btrfs", 50)
CHANGE_SPACE_COW = Measure("The same, against the CoW index", "bytes", "cow", 10)
COLD_DIFF = Measure("Cold diff of two snapshots", "ms", "btrfs", 3)

Figures = Iterator[tuple[Measure, float]]


@dataclass(frozen=True)
class Inputs:
    """What the workloads share, at `scale` times its full size."""

    scratch: Path
    scale: float

    def scaled(self, full: int, least: int) -> int:
        return max(least, int(full * self.scale) // least * least)

    @cached_property
    def paths(self) -> list[str]:
        return [f"tree/d{index // 100:03}/f{index:05}" for index in range(self.scaled(50_000, 100))]

    @cached_property
    def archive(self) -> Path:
        """A tar file of the small files, which also stay in `scratch/tree`."""
        rng = random.Random(1)
        for path in (self.scratch / path for path in self.paths):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(rng.randbytes(rng.randint(100, 4000)))
        run("tar", "cf", self.scratch / "tree.tar", "--sort=name", "-C", self.scratch, "tree")
        run("sync", "--file-system", self.scratch)
        return self.scratch / "tree.tar"


def seconds(*steps: Callable[[], object]) -> float:
    start = time.perf_counter()
    for step in steps:
        step()
    return time.perf_counter() - start


def cat(path: Path) -> None:
    command = ["find", str(path), "-type", "f", "-exec", "cat", "{}", "+"]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)


def data(fs: Filesystem, inputs: Inputs) -> Figures:
    file_bytes = inputs.scaled(1024 * MIB, 4 * MIB)
    settings = [
        f"DATA_FILE={str(fs.root / 'data').replace(':', chr(92) + ':')}",
        f"FILE_BYTES={file_bytes}",
        f"READ_BYTES_EACH={file_bytes // 16}",
        f"WRITE_BYTES={file_bytes // 4}",
        f"SYNCED_BYTES={file_bytes // 64}",
    ]

    def bytes_a_second(section: str) -> float:
        job = json.loads(run("env", *settings, "fio", "--output-format=json", f"--section={section}", FIO_JOBS))
        result = job["jobs"][0]["read" if section.endswith("read") else "write"]
        return float(result["io_bytes"] * 1000 / max(result["runtime"], 1))

    yield SEQUENTIAL_WRITE, bytes_a_second("sequential-write") / MIB
    fs.make_cold()
    yield SEQUENTIAL_READ, bytes_a_second("sequential-read") / MIB
    fs.make_cold()
    yield RANDOM_READ, bytes_a_second("random-read") / 4096
    if fs.has_versions:
        fs.snapshot("before")
    yield RANDOM_WRITE, bytes_a_second("random-write") / 4096
    yield SYNCED_WRITE, bytes_a_second("synced-write") / 4096


def small_files(fs: Filesystem, inputs: Inputs) -> Figures:
    count, tree = len(inputs.paths), fs.root / "tree"

    # Another column may have emptied the host's caches, and reading the input is not what is measured.
    cat(inputs.archive)
    yield UNTAR, count / seconds(partial(run, "tar", "xf", inputs.archive, "-C", fs.root), fs.sync)
    fs.make_cold()
    yield COLD_DU, count / seconds(partial(run, "du", "-s", tree))
    fs.make_cold()
    yield COLD_CAT, count / seconds(partial(cat, tree))
    yield WARM_CAT, count / seconds(partial(cat, tree))
    yield REMOVE, count / seconds(partial(run, "rm", "-rf", tree), fs.sync)
    if isinstance(fs, Stratafs):
        fs.destroy()
        cat(inputs.scratch / "tree")
        yield IMPORT, count / seconds(partial(fs.format, "--from", inputs.scratch / "tree"))


def versions(fs: Filesystem, inputs: Inputs) -> Figures:
    if not fs.has_versions:
        return
    count, changes, rng = inputs.scaled(100, 2), 100, random.Random(2)

    def change(root: Path) -> None:
        for path in (root / path for path in rng.sample(inputs.paths, changes)):
            os.chmod(path, path.stat().st_mode ^ 0o010)

    run("tar", "xf", inputs.archive, "-C", fs.root)
    fs.snapshot("base")
    used_bytes, times = fs.used_bytes(), []
    for index in range(count):
        start = time.perf_counter()
        root = fs.clone("base", f"clone{index}")
        times.append(time.perf_counter() - start)
        change(root)
    yield CLONE, 1000 * statistics.median(times)
    change_bytes = (fs.used_bytes() - used_bytes) / (count * changes)
    yield CHANGE_SPACE, change_bytes
    if isinstance(fs, Stratafs):
        yield CHANGE_SPACE_COW, change_bytes
    times.clear()
    for index in range(count):
        change(fs.root)
        times.append(seconds(partial(fs.snapshot, f"snapshot{index}")))
    yield SNAPSHOT, 1000 * statistics.median(times)
    fs.make_cold()
    start = time.perf_counter()
    listing = fs.diff(f"snapshot{count - 2}", f"snapshot{count - 1}")
    if listing is not None:
        yield COLD_DIFF, 1000 * (time.perf_counter() - start)
        if listing.count(b"\n") < changes:
            raise RuntimeError(f"a diff of {changes} changes listed fewer")


WORKLOADS: dict[str, Callable[[Filesystem, Inputs], Figures]] = {
    "data": data,
    "small-files": small_files,
    "versions": versions,
}
