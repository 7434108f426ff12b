"""What must be known before the sums, and is stored: baselines, edges, and the deepest clean units."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from netab_spark.inference.baseline import SAMPLE, Parameters, fit_baseline
from netab_spark.inference.edges import Edge, find_edge
from netab_spark.inference.terms import Term
from netab_spark.kernel.census import DEEPEST, deepest_of
from netab_spark.kernel.job import Job
from netab_spark.kernel.ledger import Ledger
from netab_spark.kernel.values import Values
from netab_spark.outcomes.running import Summing
from netab_spark.outcomes.totals import Totals, finished, totals_fingerprint
from netab_spark.sums.inputs import Inputs, outcomes_of, side_of
from netab_spark.sums.joined import joined
from netab_spark.sums.passes import run_jobs
from netab_spark.tables.fingerprint import digest
from netab_spark.tables.frames import to_arrow
from netab_spark.version import VERSION

REVISION = 1
Fitted = tuple[list[Parameters], dict[str, tuple[float, float]]]


@dataclass(frozen=True)
class Survey:
    deepest: tuple[float, ...]
    baselines: list[Parameters]
    """Of each series, and then of each distance from an edge."""
    edges: dict[str, Edge]
    """By metric."""
    key: str | None
    """Changes whenever anything does that is known before the day's outcomes."""


def survey(members: Sequence[Inputs]) -> list[Survey]:
    """For experiments with the same frame of units. Those that have nothing stored share a pass."""
    deepest = _stored(members, "deepest", lambda each: each.experiment.fingerprint, _find_deepest)
    scored = [each for each in members if each.totals]
    fitted = dict(zip(scored, _stored(scored, "baselines", _baseline_key, _fit_baselines), strict=True))

    def assemble(inputs: Inputs, depths: list[float]) -> Survey:
        baselines, edges = fitted.get(inputs, ([], {}))
        return Survey(
            tuple(depths), baselines, {name: Edge(*edge) for name, edge in edges.items()}, _baseline_key(inputs)
        )

    return list(map(assemble, members, deepest))


def _stored(
    members: Sequence[Inputs],
    name: str,
    key_of: Callable[[Inputs], str | None],
    compute: Callable[[Sequence[Inputs]], list[Any]],
) -> list[Any]:
    places = {each: (f"{each.experiment.slot}/{name}", key_of(each)) for each in members}
    known = {each: each.experiment.store.get_note(*places[each]) for each in members}
    if missing := [each for each in members if known[each] is None]:
        for each, found in zip(missing, compute(missing), strict=True):
            known[each] = each.experiment.store.put_note(*places[each], found)
    return list(known.values())


def _find_deepest(members: Sequence[Inputs]) -> list[tuple[float, ...]]:
    exposure, ledger = members[0].experiment.exposure, Ledger([DEEPEST])
    jobs = [Job(ledger=ledger, arms=each.arms, groups=1, layers=[Term.of(0)]) for each in members]
    vectors = run_jobs(jobs, joined(exposure, [], ()), exposure, members[0].experiment.store, grouped=False)
    return [
        deepest_of(job.source(vector, 0, 0), len(job.arms.chances)) for job, vector in zip(jobs, vectors, strict=True)
    ]


def _fitting_date(totals: Totals) -> dt.date:
    return totals.rows.fitting_date(totals.date)


def _baseline_key(inputs: Inputs) -> str | None:
    if inputs.totals is None:
        return None
    experiment, outcomes = inputs.experiment, totals_fingerprint(inputs.totals.rows, _fitting_date(inputs.totals))
    parts = [experiment.fingerprint, outcomes, *([experiment.covariates.key] if experiment.covariates.evidence else [])]
    return digest(VERSION, REVISION, parts, experiment.groups, experiment.config.parts) if all(parts) else None


def _early_totals(members: Sequence[Inputs]) -> list[Totals]:
    """Through each one's fitting day. Those that need the same days read them once."""
    todays = [each.totals for each in members if each.totals]
    lead = members[0].experiment

    @cache
    def through(outcomes: object, date: dt.date) -> Any:
        alike = [each.rows for each in todays if each.rows.outcomes is outcomes and _fitting_date(each) == date]
        return Summing(alike, date).afresh(lead.store)

    def early(totals: Totals) -> Totals:
        rows, date = totals.rows, _fitting_date(totals)
        if date == totals.date:
            return totals
        return finished(rows, date, lead.profile.frame, totals.sums.early or through(rows.outcomes, date)[rows])

    return [early(totals) for totals in todays]


def _fit_baselines(members: Sequence[Inputs]) -> list[Fitted]:
    exposure, early = members[0].experiment.exposure, _early_totals(members)
    series = [[outcomes_of(totals, index) for index in range(len(totals.rows.series))] for totals in early]
    traits = [{term.sql: each.traits[1][term.sql] for term in each.unit.covariates} for each in members]
    wanted = {name for defined in chain(traits, *series) for term in defined.values() for name in term.columns}
    sides = [*map(side_of, early), *(side for each in members for side in each.traits[0])]
    sample = to_arrow(joined(exposure, sides, wanted, SAMPLE / exposure.units).drop("touched", "ties"))
    with np.errstate(all="ignore"):
        return [_fit(sample, *each) for each in zip(members, traits, series, strict=True)]


def _fit(sample: pa.Table, inputs: Inputs, traits: dict[str, Term], series: list[dict[str, Term]]) -> Fitted:
    values = Values(len(sample), traits, lambda name: np.asarray(sample[name]).astype(float))
    home, parts = np.asarray(sample["home"]), inputs.experiment.config.parts
    level, known = inputs.arms.level[home], {name: values[name] for name in ("degree", "inside", "interior", *traits)}
    cell = home % inputs.experiment.groups * inputs.arms.levels + level
    found = {name: find_edge(level, *(values.of(series[index]["y"]) for index in own)) for name, own in parts.items()}
    edges = {name: edge for name, edge in found.items() if edge}
    outcomes = ({name: values.of(term) for name, term in each.items()} for each in with_distances(series, parts, edges))
    baselines = [fit_baseline(inputs.unit, known | each, cell) for each in outcomes]
    return baselines, {name: (edge.at, edge.sign) for name, edge in edges.items()}


def with_distances(
    series: Sequence[dict[str, Term]], parts: Mapping[str, Sequence[int]], edges: Mapping[str, Edge]
) -> list[dict[str, Term]]:
    """The series' columns, and then those of each metric's distance from its edge."""
    distances = (
        {name: edge.distance(*(series[index][name] for index in parts[metric])) for name in series[0]}
        for metric, edge in edges.items()
    )
    return [*series, *distances]
