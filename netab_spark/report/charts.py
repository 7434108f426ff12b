"""The report's charts, as SVG images in data URIs."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from netab_spark.inference.shapes import LINE
from netab_spark.report.distributions import Histograms
from netab_spark.results.schema import Row
from netab_spark.results.shown import amount

BLUE, GREY, ORANGE = "#1f5fbf", "#6b7280", "#c2570c"
STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": GREY,
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "netab",
    "legend.frameon": False,
}


@dataclass
class Chart:
    title: str
    caption: str
    svg: bytes = b""

    @property
    def uri(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()


@contextmanager
def drawing(chart: Chart, size: tuple[float, float] = (5, 2.6)) -> Iterator[Any]:
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        # The browser draws the text, so a glyph that matplotlib's own font lacks does not matter.
        warnings.filterwarnings("ignore", "Glyph")
        figure = Figure(figsize=size, layout="constrained")
        yield figure.subplots()
        buffer = io.BytesIO()
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    chart.svg = buffer.getvalue()


def forest(rows: Sequence[Row]) -> Chart:
    chart = Chart("The estimators", "Each one's effect and single-look interval. The starred one gives the verdict.")
    with drawing(chart) as axes:
        for place, row in enumerate(rows):
            colour = BLUE if row["is_primary"] else GREY
            if row["ci_lower"] is not None:
                axes.plot([row["ci_lower"], row["ci_upper"]], [place, place], color=colour, linewidth=2)
            if row["effect"] is not None:
                axes.plot(
                    row["effect"], place, "o", color=colour, fillstyle="none" if row["ci_lower"] is None else "full"
                )
        axes.axvline(0, color="black", linewidth=0.8)
        labels = ["* " * row["is_primary"] + row["estimator"] + " (n/a)" * (row["effect"] is None) for row in rows]
        axes.set(yticks=range(len(rows)), yticklabels=labels, ylim=(len(rows) - 0.5, -0.5), xlabel="effect")
        axes.xaxis.set_major_locator(MaxNLocator(5))
    return chart


def against_share(row: Row, points: Sequence[Sequence[Sequence[float]]]) -> Chart:
    """`points` are those of the control's units and of the arm's: a share, a residual and its standard error."""
    slope, starts = row["spillover_effect"], (row["control_mean"], row["arm_mean"] - row["spillover_effect"])
    measure, caption = (
        row["metric"][:30],
        (
            "The lines join the fitted means with none and with all treated. Each point is a band of units, "
            "adjusted for how they differ. A launch goes from the dashed line's left end to the other's right end."
        ),
    )
    if LINE not in (row["open_shapes"] or LINE):
        slope, starts, measure = 0, (0, 0), f"{measure}, less the line"
        caption = "A straight line does not fit. Each point shows how far a band of units lies from the best one."
    chart = Chart("Against the share of treated friends", caption)
    with drawing(chart) as axes:
        for name, start, own, colour, style in zip(
            (row["control"], row["arm"]), starts, points, (GREY, BLUE), ("--", "-"), strict=True
        ):
            share, residual, error = np.reshape(own, (-1, 3)).T
            axes.plot([0, 1], [start, start + slope], style, color=colour, label=f"own arm: {name[:30]}")
            axes.errorbar(share, start + slope * share + residual, 2 * error, fmt="o", color=colour, markersize=4)
        axes.set(xlabel=f"share of friends in {row['arm'][:30]}", ylabel=measure)
        axes.legend()
    return chart


def adjustment(plain: Row, adjusted: Sequence[Row]) -> Chart:
    chart = Chart(
        "How the adjustment moves MII",
        "MII sees only interior units. The adjustment adds how everyone else is predicted to differ.",
    )
    with drawing(chart) as axes:
        for place, row in enumerate(adjusted):
            start, end = plain["effect"], row["effect"]
            axes.annotate(
                "",
                (end, place),
                (start, place),
                arrowprops={"arrowstyle": "->", "color": ORANGE, "linewidth": 2, "shrinkB": 5},
            )
            axes.plot(start, place, "o", color=GREY)
            axes.plot(end, place, "o", color=BLUE)
            text = f"mii {amount(start)} {'+' if end >= start else '−'} {amount(abs(end - start))} = {amount(end)}"
            axes.text(0.5, place - 0.2, text, ha="center", transform=axes.get_yaxis_transform())
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set(
            yticks=range(len(adjusted)),
            yticklabels=[row["estimator"] for row in adjusted],
            ylim=(len(adjusted) - 0.5, -0.6),
            xlabel="effect",
        )
        axes.xaxis.set_major_locator(MaxNLocator(5))
    return chart


def distribution(label: str, histograms: Histograms, caption: str) -> Chart:
    chart = Chart(f"Interior and boundary units: {label}", caption)
    with drawing(chart) as axes:
        tops = []
        for (kind, counts), colour, style in zip(histograms.items(), (BLUE, ORANGE), ("-", "--"), strict=True):
            if counts:
                values = sorted(counts)
                share = np.cumsum([counts[value] for value in values]) / sum(counts.values())
                axes.step(
                    [values[0], *values],
                    [0, *share],
                    where="post",
                    linestyle=style,
                    color=colour,
                    label=f"{kind} ({sum(counts.values()):,})",
                )
                tops.append(values[int(np.searchsorted(share, 0.99))])
        if tops:
            lowest = min(min(counts) for counts in histograms.values() if counts)
            if max(tops) > lowest:
                axes.set_xlim(lowest - 0.02 * (max(tops) - lowest), max(tops))
            axes.legend(loc="lower right")
        axes.set(xlabel=label[:50], ylabel="share at or below")
    return chart
