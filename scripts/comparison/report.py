"""Arranges the results as tables and plots, which `stratafs-report` then formats and draws."""

import json
import statistics
from pathlib import Path
from typing import Any

from .counters import ALLOCATIONS, INSTRUCTIONS, REQUESTS, SYSTEM_CALLS
from .measures import Measure, Results
from .process import run

SUBJECT = "stratafs"
EVENTS = [REQUESTS, INSTRUCTIONS, ALLOCATIONS, SYSTEM_CALLS, "device reads", "device writes", "device flushes"]
# An opcode is listed if it makes up at least this share of the requests.
LISTED_SHARE = 0.02

Cell = list[str | float]
"""Words and numbers, which are joined."""
Item = dict[str, Any]


def with_spread(values: list[float]) -> Cell:
    if not values:
        return []
    median = statistics.median(values)
    return [median, f" ±{(max(values) - min(values)) / 2 / median:.0%}" if len(values) > 1 and median else ""]


def table(heading: list[str], rows: list[list[Cell]]) -> list[Item]:
    return [{"table": {"heading": heading, "rows": rows}}] if rows else []


def time_tables(results: Results) -> list[Item]:
    """One table for the real programs, and one for everything else."""

    def row(measure: Measure) -> list[Cell]:
        ratio = results.ratio(measure, SUBJECT, measure.peer)
        figures = [with_spread(results.figures[measure].get(column, [])) for column in results.columns]
        return [[f"{measure.title} ({measure.unit})"], *figures, [ratio, f"× {measure.peer}"] if ratio else []]

    programs = [measure for measure, workload in results.workloads.items() if workload == "programs"]
    others = [measure for measure in results.figures if measure not in programs]
    heading = ["workload", *results.columns, "times better"]
    return table(heading, list(map(row, programs))) + table(heading, list(map(row, others)))


def count_table(results: Results) -> list[Item]:
    events = [event for event in EVENTS if any(event in counts for counts in results.counts.values())]
    rows: list[list[Cell]] = []
    for measure, counts in results.counts.items():
        for column in results.columns:
            medians = {event: statistics.median(by[column]) for event, by in counts.items() if column in by}
            if medians:
                figures: list[Cell] = [[medians[event]] if event in medians else [] for event in events]
                rows.append([[measure.title], [measure.operation], [column], *figures])
                rows[-1] += [requests_by_opcode(medians)] if REQUESTS in events else []
    return table(["workload", "for each", "filesystem", *events, *(["by opcode"] if REQUESTS in events else [])], rows)


def requests_by_opcode(medians: dict[str, float]) -> Cell:
    cell: Cell = []
    for event, count in sorted(medians.items(), key=lambda pair: -pair[1]):
        if event.startswith(f"{REQUESTS}: ") and count > 0 and count >= LISTED_SHARE * medians[REQUESTS]:
            cell += [", " if cell else "", event.removeprefix(f"{REQUESTS}: ") + " ", count]
    return cell


def plot(results: Results, file: Path, peer: str, columns: list[str]) -> Item:
    groups = [
        {"label": measure.title, "ratios": [results.ratio(measure, column, peer) for column in columns]}
        for measure in results.figures
        if measure.peer_measure is None or measure.peer == peer
    ]
    return {"ratios": {"file": str(file), "title": f"Times better than {peer}", "series": columns, "groups": groups}}


def render(results: Results, plots: Path | None, program: str) -> str:
    """Returns Markdown, and writes the plots. A run that counts has no valid times, so it gives only the counts."""
    items = count_table(results) if results.counts else time_tables(results)
    if plots and not results.counts:
        plots.mkdir(parents=True, exist_ok=True)
        others = [name for name in results.columns if name != "btrfs"]
        items.append(plot(results, plots / "against-btrfs.svg", "btrfs", [SUBJECT]))
        items.append(plot(results, plots / "all-against-btrfs.svg", "btrfs", others))
    return run(program, stdin=json.dumps(items).encode()).decode()
