"""What a workload reports, and how one turn records it."""

import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from .counters import Counter
from .filesystems import Filesystem
from .inputs import Inputs


@dataclass(frozen=True)
class Measure:
    title: str
    unit: str
    operation: str = "run"
    """What its counts are divided by."""
    peer: str = "btrfs"
    """The column that stratafs is compared with."""
    peer_measure: "Measure | None" = None
    """The peer's measure, if it is not this one."""

    @property
    def higher_is_better(self) -> bool:
        return self.unit.endswith("/s")


Samples = dict[str, list[float]]
"""For each column, one figure a round."""


@dataclass
class Results:
    columns: list[str]
    figures: dict[Measure, Samples] = field(default_factory=dict)
    workloads: dict[Measure, str] = field(default_factory=dict)
    counts: dict[Measure, dict[str, Samples]] = field(default_factory=dict)
    """For each measure and kind of event, the events for one operation."""

    def ratio(self, measure: Measure, column: str, peer: str) -> float | None:
        """How many times better the median of a column is than that of a peer."""
        ours = self.figures[measure].get(column)
        theirs = self.figures.get(measure.peer_measure or measure, {}).get(peer)
        if not ours or not theirs or min(*ours, *theirs) <= 0:
            return None
        ratio = statistics.median(ours) / statistics.median(theirs)
        return ratio if measure.higher_is_better else 1 / ratio


@dataclass(frozen=True)
class Turn:
    """One run of one workload, on a fresh filesystem."""

    workload: str
    column: str
    fs: Filesystem
    inputs: Inputs
    results: Results
    counter: Counter | None

    def record(self, measure: Measure, value: float) -> None:
        print(
            f"{self.column}: {measure.title}" + ("" if self.counter else f": {value:.4g} {measure.unit}"),
            file=sys.stderr,
        )
        self.results.figures.setdefault(measure, {}).setdefault(self.column, []).append(value)
        self.results.workloads[measure] = self.workload

    @contextmanager
    def counting(self, measure: Measure, operations: float) -> Iterator[None]:
        """If this run counts events, records those of the body, divided by `operations`."""
        if self.counter is None or self.fs.daemon is None:
            yield
            return
        with self.counter.count(self.fs, self.fs.daemon.pid) as events:
            yield
        for event, count in events.items():
            samples = self.results.counts.setdefault(measure, {}).setdefault(event, {})
            samples.setdefault(self.column, []).append(count / operations)

    def seconds(self, measure: Measure, operations: float, *steps: Callable[[], object]) -> float:
        with self.counting(measure, operations):
            start = time.perf_counter()
            for step in steps:
                step()
            return time.perf_counter() - start

    def rate(self, measure: Measure, operations: float, *steps: Callable[[], object]) -> None:
        """Records how many operations a second the steps do."""
        self.record(measure, operations / self.seconds(measure, operations, *steps))
