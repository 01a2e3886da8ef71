"""Counts what a FUSE daemon does for each operation. Unlike times, these counts hardly depend on the machine's load.

The daemon is pinned to one CPU, where stratafs does not poll. Otherwise its system calls and instructions would grow
with the time that it waits.
"""

import os
import re
import struct
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Protocol

from .filesystems import Filesystem
from .perf_events import TYPE_TRACEPOINT, USER_INSTRUCTIONS, Event, total
from .process import Word, run

Counts = dict[str, int]
REQUESTS, SYSTEM_CALLS, ALLOCATIONS, INSTRUCTIONS = "FUSE requests", "system calls", "allocations", "instructions"
ONE_CPU: tuple[Word, ...] = ("taskset", "--cpu-list", str(max(os.sched_getaffinity(0))))


class Counter(Protocol):
    wrapper: tuple[Word, ...]
    """The command prefix that the daemon must be started with."""

    def count(self, fs: Filesystem, pid: int) -> AbstractContextManager[Counts]:
        """Gives a dictionary, which is filled when the body of the `with` has ended."""


class Native:
    """Counts at full speed, with the kernel's tracepoints, the CPU's counters and a preloaded allocator shim."""

    def __init__(self, scratch: Path) -> None:
        self.allocations, library = scratch / "allocations", scratch / "count_allocations.so"
        self.allocations.write_bytes(bytes(8))
        run("gcc", "-O2", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("count_allocations.c"))
        self.wrapper: tuple[Word, ...] = (
            *ONE_CPU,
            "env",
            f"LD_PRELOAD={library}",
            f"ALLOCATION_COUNT={self.allocations}",
        )

        requests, system_calls = read_tracepoints(scratch, "fuse/fuse_request_send", "raw_syscalls/sys_enter")
        self.requests = tracepoint(requests)
        self.opcodes = {name: int(number) for number, name in re.findall(r'\{ ?(\d+), "FUSE_(\w+)" ?\}', requests)}
        events = {SYSTEM_CALLS: tracepoint(system_calls), INSTRUCTIONS: USER_INSTRUCTIONS}
        self.of_daemon = {name: event for name, event in events.items() if event and event.is_supported()}
        for name, is_counted, reason in [
            (REQUESTS, self.requests, "the kernel has no tracepoint for them"),
            (SYSTEM_CALLS, SYSTEM_CALLS in self.of_daemon, "the kernel has no tracepoint for them"),
            (INSTRUCTIONS, INSTRUCTIONS in self.of_daemon, "the CPU's counters are not available; use --callgrind"),
        ]:
            if not is_counted:
                print(f"compare: {name} are not counted: {reason}", file=sys.stderr)

    def request_events(self, fs: Filesystem) -> dict[str, Event]:
        """One event for all requests to this mount, and one for each opcode."""
        if self.requests is None:
            return {}
        device = fs.mount_point.stat().st_dev
        connection = f"connection == {os.major(device) << 20 | os.minor(device)}"
        filters = {f"{REQUESTS}: {name}": f"{connection} && opcode == {code}" for name, code in self.opcodes.items()}
        return {name: replace(self.requests, filter=text) for name, text in {REQUESTS: connection, **filters}.items()}

    @contextmanager
    def count(self, fs: Filesystem, pid: int) -> Iterator[Counts]:
        counts: Counts = {}
        # Asking for the device's totals is itself work for the daemon, so it comes first and last.
        device_before = fs.device_requests()
        opened = {name: event.open_everywhere() for name, event in self.request_events(fs).items()}
        opened |= {name: event.open_in_process(pid) for name, event in self.of_daemon.items()}

        def totals() -> Counts:
            allocations = struct.unpack("Q", self.allocations.read_bytes())[0]
            return {name: total(descriptors) for name, descriptors in opened.items()} | {ALLOCATIONS: allocations}

        try:
            before = totals() | device_before
            yield counts
            after = totals() | fs.device_requests()
            counts |= {name: after[name] - before[name] for name in after}
        finally:
            for descriptors in opened.values():
                for descriptor in descriptors:
                    os.close(descriptor)


def read_tracepoints(scratch: Path, *names: str) -> list[str]:
    """The description of each tracepoint. It is empty if the kernel lacks that one."""
    tracefs = scratch / "tracefs"
    tracefs.mkdir()
    if "tracefs" not in Path("/proc/filesystems").read_text():
        return ["" for _ in names]
    run("mount", "-t", "tracefs", "tracefs", tracefs)
    try:
        paths = [tracefs / "events" / name / "format" for name in names]
        return [path.read_text() if path.exists() else "" for path in paths]
    finally:
        run("umount", tracefs)


def tracepoint(description: str) -> Event | None:
    number = re.search(r"^ID: (\d+)$", description, re.MULTILINE)
    return Event(TYPE_TRACEPOINT, int(number[1])) if number else None


class Callgrind:
    """Counts instructions where the CPU's counters are not available, as in most virtual machines. It is slow."""

    def __init__(self, scratch: Path) -> None:
        self.directory = scratch / "callgrind"
        self.directory.mkdir()
        self.pipes = f"--vgdb-prefix={self.directory}/pipe"
        options = ["--tool=callgrind", "--sim-hints=fuse-compatible", f"--callgrind-out-file={self.directory}/%p.out"]
        self.wrapper: tuple[Word, ...] = (*ONE_CPU, "valgrind", *options, self.pipes)

    @contextmanager
    def count(self, fs: Filesystem, pid: int) -> Iterator[Counts]:
        counts: Counts = {}
        run("vgdb", self.pipes, f"--pid={pid}", "zero")
        yield counts
        run("vgdb", self.pipes, f"--pid={pid}", "dump")
        (dump,) = self.directory.glob(f"{pid}.out.*")
        counts[INSTRUCTIONS] = int(re.findall(r"^totals: (\d+)", dump.read_text(errors="replace"), re.MULTILINE)[0])
        dump.unlink()
