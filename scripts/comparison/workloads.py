"""The workloads. Each runs on a fresh filesystem, and records several measures."""

import json
import random
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path

from .filesystems import Filesystem, Stratafs
from .measures import Measure, Turn
from .workspace import GIT, Job

MIB = 1 << 20
PAGE = 4096

COPY = Measure("cp -a of the workspace, then sync", "files/s", "file")
IMPORT = Measure("import of it, against cp -a", "files/s", "file", peer_measure=COPY)
SEQUENTIAL_WRITE = Measure("Sequential write, then fsync", "MiB/s", "MiB")
SEQUENTIAL_READ = Measure("Cold sequential read", "MiB/s", "MiB")
RANDOM_READ = Measure("Cold random 4 KiB reads", "/s", "read")
DIRECT_READ = Measure("Random 4 KiB O_DIRECT reads, depth 32", "/s", "read")
RANDOM_WRITE = Measure("Random 4 KiB writes after a snapshot", "/s", "write")
SYNCED_WRITE = Measure("Random 4 KiB write and fsync", "/s", "write")
UNTAR = Measure("tar x, then sync", "files/s", "file", peer="ceiling")
COLD_DU = Measure("Cold du", "files/s", "file")
COLD_CAT = Measure("Cold cat", "files/s", "file")
WARM_CAT = Measure("Warm cat", "files/s", "file", peer="ceiling")
READ_ONLY_CAT = Measure("Warm cat on a read-only mount", "files/s", "file")
REMOVE = Measure("rm -rf, then sync", "files/s", "file", peer="ceiling")
MKFS_FROM = Measure("mkfs --from, against tar x", "files/s", "file", peer_measure=UNTAR)
CLONE = Measure("Clone", "ms")
TRY = Measure("try -- true, against clone", "ms", peer="stratafs", peer_measure=CLONE)
SNAPSHOT = Measure("Snapshot", "ms")
CHANGE_SPACE = Measure("Space for a change in a clone", "bytes")
CHANGE_SPACE_COW = Measure("The same, against the CoW index", "bytes", peer="cow")
COLD_DIFF = Measure("Cold diff of two snapshots", "ms")


def cat(fs: Filesystem, path: Path) -> None:
    fs.run("find", path, "-type", "f", "-exec", "cat", "{}", "+", discard_output=True)


def programs(turn: Turn) -> None:
    fs, workspace = turn.fs, turn.inputs.workspace
    count, copy = sum(1 for _ in workspace.path.rglob("*")), fs.root / "workspace"

    def run_job(job: Job) -> None:
        for command in job.commands:
            # Not discarded: grep stops at the first match in each file if it sees that its output is /dev/null.
            fs.run(*command)

    def time_jobs(condition: str, prepare: Callable[[int], Job]) -> None:
        times = []
        for job in map(prepare, range(len(workspace.jobs(copy)))):
            measure = Measure(f"{job.title}, {condition}", "s")
            times.append(turn.seconds(measure, 1, partial(run_job, job)))
            turn.record(measure, times[-1])
        turn.record(Measure(f"Geometric mean, {condition}", "s"), statistics.geometric_mean(times))

    def in_new_clone(index: int) -> Job:
        return workspace.jobs(fs.clone("base", f"clone{index}") / "workspace")[index]

    def after_one_run(index: int) -> Job:
        run_job(job := workspace.jobs(copy)[index])
        fs.sync()
        return job

    # Another column may have emptied the host's caches, and reading the input is not what is measured.
    cat(fs, workspace.path)
    turn.rate(COPY, count, partial(fs.run, "cp", "-a", workspace.path, copy), fs.sync)
    # git's index holds the inode numbers of the original files. Without this it would hash every file in each clone.
    fs.run(*GIT, "-C", copy / "repository", "status")
    if fs.has_versions:
        fs.snapshot("base")
        # A clone is made of a tree that is in use, so what the jobs read has been read there before.
        for job in workspace.jobs(copy)[:-1]:
            run_job(job)
        time_jobs("in a new clone", in_new_clone)
    time_jobs("warm", after_one_run)
    if isinstance(fs, Stratafs) and fs.has_command("import"):
        cat(fs, workspace.path)
        turn.rate(IMPORT, count, partial(fs.command, "import", workspace.path, fs.root / "imported"), fs.sync)


def data(turn: Turn) -> None:
    fs, file_bytes = turn.fs, turn.inputs.scaled(1024 * MIB, 4 * MIB)
    file_name = str(fs.root / "data").replace(":", "\\:")

    def fio(measure: Measure, section: str, io_bytes: int, jobs: int = 1) -> None:
        unit_bytes = MIB if measure.operation == "MiB" else PAGE
        settings = [
            f"DATA_FILE={file_name}",
            f"FILE_BYTES={file_bytes}",
            f"IO_BYTES={io_bytes // jobs}",
            f"JOBS={jobs}",
        ]
        with turn.counting(measure, io_bytes / unit_bytes):
            output = fs.run(
                "env", *settings, "fio", "--output-format=json", f"--section={section}", turn.inputs.fio_jobs
            )
        result = json.loads(output)["jobs"][0]["read" if section.endswith("read") else "write"]
        turn.record(measure, result["io_bytes"] / unit_bytes * 1000 / max(result["runtime"], 1))

    fio(SEQUENTIAL_WRITE, "sequential-write", file_bytes)
    fs.make_cold()
    fio(SEQUENTIAL_READ, "sequential-read", file_bytes)
    fs.make_cold()
    fio(RANDOM_READ, "random-read", file_bytes // 4, jobs=4)
    fs.make_cold()
    fio(DIRECT_READ, "direct-read", file_bytes // 4)
    if fs.has_versions:
        fs.snapshot("before")
    fio(RANDOM_WRITE, "random-write", file_bytes // 4)
    fio(SYNCED_WRITE, "synced-write", file_bytes // 64)


def small_files(turn: Turn) -> None:
    fs, inputs = turn.fs, turn.inputs
    count, tree = len(inputs.paths), fs.root / "tree"

    cat(fs, inputs.archive)
    turn.rate(UNTAR, count, partial(fs.run, "tar", "xf", inputs.archive, "-C", fs.root), fs.sync)
    fs.make_cold()
    turn.rate(COLD_DU, count, partial(fs.run, "du", "-s", tree))
    if fs.can_mount_read_only:
        fs.make_cold(read_only=True)
        cat(fs, tree)
        turn.rate(READ_ONLY_CAT, count, partial(cat, fs, tree))
    fs.make_cold()
    turn.rate(COLD_CAT, count, partial(cat, fs, tree))
    turn.rate(WARM_CAT, count, partial(cat, fs, tree))
    turn.rate(REMOVE, count, partial(fs.run, "rm", "-rf", tree), fs.sync)
    if isinstance(fs, Stratafs):
        fs.destroy()
        cat(fs, inputs.scratch / "tree")
        turn.rate(MKFS_FROM, count, partial(fs.format, "--from", inputs.scratch / "tree"))


def versions(turn: Turn) -> None:
    fs, inputs = turn.fs, turn.inputs
    if not fs.has_versions:
        return
    count, changes, rng = inputs.scaled(100, 2), 100, random.Random(2)
    executable: set[Path] = set()

    def change(root: Path) -> None:
        """Flips one bit in the modes of random files."""
        chosen = [root / path for path in rng.sample(inputs.paths, changes)]
        for mode, is_set in [("g+x", False), ("g-x", True)]:
            if paths := [path for path in chosen if (path in executable) == is_set]:
                fs.run("chmod", mode, *paths)
        executable.symmetric_difference_update(chosen)

    def record_median(measure: Measure, times: list[float]) -> None:
        turn.record(measure, 1000 * statistics.median(times))

    fs.run("tar", "xf", inputs.archive, "-C", fs.root)
    fs.snapshot("base")
    used_bytes, times = fs.used_bytes(), []
    clones: list[Path] = []
    for _ in range(count):
        times.append(turn.seconds(CLONE, 1, lambda: clones.append(fs.clone("base", f"clone{len(clones)}"))))
        change(clones[-1])
    record_median(CLONE, times)
    change_bytes = (fs.used_bytes() - used_bytes) / (count * changes)
    turn.record(CHANGE_SPACE, change_bytes)
    if isinstance(fs, Stratafs):
        turn.record(CHANGE_SPACE_COW, change_bytes)
        if fs.has_command("try"):
            attempt = partial(fs.command, "-C", fs.root, "try", "--from", "base", "--", "true")
            record_median(TRY, [turn.seconds(TRY, 1, attempt) for _ in range(count)])
    times.clear()
    for index in range(count):
        change(fs.root)
        times.append(turn.seconds(SNAPSHOT, 1, partial(fs.snapshot, f"snapshot{index}")))
    record_median(SNAPSHOT, times)
    fs.make_cold()
    listings: list[bytes | None] = []
    seconds = turn.seconds(
        COLD_DIFF, 1, lambda: listings.append(fs.diff(f"snapshot{count - 2}", f"snapshot{count - 1}"))
    )
    if listings[0] is not None:
        turn.record(COLD_DIFF, 1000 * seconds)
        if listings[0].count(b"\n") < changes:
            raise RuntimeError(f"a diff of {changes} changes listed fewer")


WORKLOADS: dict[str, Callable[[Turn], None]] = {
    "programs": programs,
    "data": data,
    "small-files": small_files,
    "versions": versions,
}
