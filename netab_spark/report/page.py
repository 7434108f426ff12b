"""`netab report`: the published results as one HTML file that needs no network."""

from __future__ import annotations

import json
import logging
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from netab_spark.config.model import Config
from netab_spark.errors import NetabError
from netab_spark.report import charts, distributions
from netab_spark.report.axis import Axis
from netab_spark.report.days import over_days
from netab_spark.report.sentences import for_everyone
from netab_spark.report.summary import Line, Summary
from netab_spark.report.templates import fill, save
from netab_spark.results.schema import Row
from netab_spark.scorecard.jobs import open_experiment

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PageDistributions:
    """The distributions are the one part of the report that is read from the tables."""

    degree: distributions.Histograms | None = None
    series: dict[str, distributions.Histograms] = field(default_factory=dict)
    note: str | None = None


def write_report(config: Config, summary: Summary, path: Path) -> None:
    save(path, render(summary, PageDistributions() if summary.by_unit else _population(config, summary.run)))


def _population(config: Config, run: Row) -> PageDistributions:
    try:
        with open_experiment(config) as opened:
            experiment = opened.on(run["date"])
            changed = experiment.inputs.items() - json.loads(run["inputs"]).items()
            note = "The distributions show today's tables, which have changed since this day was scored."
            is_scored = run["date"] >= experiment.phase.first_scored
            series = distributions.of_series(experiment, run["date"]) if is_scored else {}
            return PageDistributions(distributions.of_degree(experiment), series, note if changed else None)
    except NetabError as error:
        log.warning("the report has no distributions: %s", error)
        return PageDistributions(note=f"The distributions are left out: {error}")


def render(summary: Summary, population: PageDistributions) -> str:
    @cache
    def distribution(metric: str) -> list[charts.Chart]:
        caption = "In the control arm. The wider the gap, the less typical the interior."
        names = (name for name in (metric, f"{metric}.numerator") if name in population.series)
        return [charts.distribution(name, population.series[name], caption) for name in names]

    caption = "Interior units have all their friends in their own cluster."
    return fill(
        "page",
        summary=summary,
        axis=Axis.fitting(summary),
        sections=[_section(line, summary, distribution(line.row["metric"])) for line in summary.lines],
        degree=population.degree and charts.distribution("friends", population.degree, caption),
        note=population.note,
    )


def _section(line: Line, summary: Summary, more: list[charts.Chart]) -> dict[str, Any]:
    def like(*keys: str) -> list[Row]:
        return [row for row in summary.history if all(row[key] == line.row[key] for key in ("metric", "arm", *keys))]

    estimators, days = like("date", "segment"), like("segment", "estimator")
    thirds = summary.context.get("thirds", {}).get(line.row["metric"], [])
    figures = [charts.forest(estimators)]
    usable = {row["estimator"]: row for row in estimators if row["effect"] is not None}
    if "mii" in usable and (adjusted := [usable[name] for name in ("amii", "amii_cal", "amii_reg") if name in usable]):
        figures.append(charts.adjustment(usable["mii"], adjusted))
    points = summary.context.get("curves", {}).get(line.row["metric"], {}).get(line.row["arm"])
    if points and line.row["spillover_effect"] is not None and line.row["segment"] == summary.segment:
        figures.insert(0, charts.against_share(line.row, points))
    if len(days) > 1 or thirds:
        figures.insert(0, over_days(days, list(summary.steps), thirds, is_relative=line.shown.is_relative))
    direct = summary.context.get("saturations", ())
    segments = {row["segment"]: row for row in like("date") if row["is_primary"] and row["segment"] not in direct}
    return {
        "line": line,
        "diluted": "triggered" in segments and for_everyone(segments["triggered"], segments["all"]),
        "charts": figures + more,
        "tables": {"estimator": estimators, "segment": list(segments.values()) if len(segments) > 1 else []},
    }
