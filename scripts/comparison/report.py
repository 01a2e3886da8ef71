"""The results as Markdown tables and as SVG plots."""

import math
import statistics
from dataclasses import dataclass, field
from html import escape

from .workloads import Measure

SUBJECT = "stratafs"
COLOURS = ["#1f6feb", "#8fb8f5", "#57606a", "#bf8700", "#8250df", "#1a7f37", "#cf222e"]


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


@dataclass
class Results:
    """For each measure and column, one figure a round."""

    columns: list[str]
    figures: dict[Measure, dict[str, list[float]]] = field(default_factory=dict)

    def add(self, measure: Measure, column: str, value: float) -> None:
        self.figures.setdefault(measure, {}).setdefault(column, []).append(value)

    def ratio(self, measure: Measure, column: str, peer: str) -> float | None:
        """How many times better the median of a column is than that of a peer."""
        ours = self.figures[measure].get(column)
        theirs = self.figures.get(measure.peer_measure or measure, {}).get(peer)
        if not ours or not theirs or min(*ours, *theirs) <= 0:
            return None
        ratio = statistics.median(ours) / statistics.median(theirs)
        return ratio if measure.higher_is_better else 1 / ratio

    def cell(self, measure: Measure, column: str) -> str:
        values = self.figures[measure].get(column)
        if not values:
            return ""
        median = statistics.median(values)
        spread = f" ±{(max(values) - min(values)) / 2 / median:.0%}" if len(values) > 1 and median else ""
        return figure(median) + spread

    def table(self) -> str:
        rows = [["workload", *self.columns, "times better", "target"], ["---"] * (len(self.columns) + 3)]
        for measure in self.figures:
            ratio = self.ratio(measure, SUBJECT, measure.peer)
            verdict = ["", ""]
            if ratio is not None:
                outcome = "met" if ratio >= measure.target else "missed"
                verdict = [f"{figure(ratio)}× {measure.peer}", f"{measure.target}×, {outcome}"]
            cells = [self.cell(measure, column) for column in self.columns]
            rows.append([f"{measure.title} ({measure.unit})", *cells, *verdict])
        return "".join(f"| {' | '.join(row)} |\n" for row in rows)

    def plot(self, peer: str, columns: list[str]) -> str:
        """Bars for each column's ratio to a peer, on a logarithmic axis."""
        ratios = {
            measure: {column: ratio for column in columns if (ratio := self.ratio(measure, column, peer))}
            for measure in self.figures
        }
        ratios = {measure: row for measure, row in ratios.items() if row}
        powers = [math.log10(ratio) for row in ratios.values() for ratio in row.values()]
        low, high = math.floor(min([0, *powers]) - 0.2), math.ceil(max([0, *powers]) + 0.2)
        bar, top = 13, 60
        height = top + sum(len(row) * bar + 10 for row in ratios.values()) + 25

        def x(power: float) -> float:
            return 270 + 510 * (power - low) / (high - low)

        def text(left: float, baseline: float, anchor: str, words: str, colour: str = "#24292f") -> str:
            return (
                f'<text x="{left:.0f}" y="{baseline:.0f}" text-anchor="{anchor}" fill="{colour}">{escape(words)}</text>'
            )

        colours = {column: COLOURS[self.columns.index(column) % len(COLOURS)] for column in columns}
        parts = [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 820 {height}">',
            "<style>text { font: 12px sans-serif }</style>",
            f'<rect width="820" height="{height}" fill="white"/>',
            text(x(0), 20, "middle", f"Times better than {peer}"),
            *(text(270 + 100 * index, 42, "start", f"■ {name}", colours[name]) for index, name in enumerate(columns)),
        ]
        for power in range(low, high + 1):
            stroke = "#24292f" if power == 0 else "#d8dee4"
            parts.append(f'<path d="M{x(power):.0f} {top - 5}V{height - 25}" stroke="{stroke}"/>')
            parts.append(text(x(power), height - 8, "middle", f"{10**power:g}×"))
        y = top
        for measure, row in ratios.items():
            parts.append(text(255, y + len(row) * bar / 2 + 3, "end", measure.title))
            for column, ratio in row.items():
                left, right = sorted([x(0), x(math.log10(ratio))])
                size = f'width="{right - left:.1f}" height="{bar - 1}"'
                parts.append(f'<rect x="{left:.1f}" y="{y}" {size} fill="{colours[column]}"/>')
                label = (right + 4, y + 10, "start") if ratio >= 1 else (left - 4, y + 10, "end")
                parts.append(text(*label, f"{figure(ratio)}×"))
                y += bar
            y += 10
        return "\n".join([*parts, "</svg>\n"])
