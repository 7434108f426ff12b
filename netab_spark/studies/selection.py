"""Picks a design in three rounds, each with draws of its own: a screening of all, a final of the best few, and a
report on the winner. The figures that chose a design would flatter it."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

from netab_spark.studies.candidates import BY_UNIT, CURRENT, Candidate, Candidates, saturated
from netab_spark.studies.design import LEAST_COVERAGE, JudgedDesign, judge

log = logging.getLogger(__name__)

FINALISTS = 3
SCREENING, FINAL = 0.12, 0.3
"""Their draws, as shares of the report's."""
FEWEST_DRAWS = 10
CLEAR_GAIN = 0.9
"""Clusters that exist already are given up only for an error below this share of theirs."""


@dataclass(frozen=True)
class Selection:
    clusterings: list[JudgedDesign]
    """Each as of its last round."""
    by_unit: JudgedDesign
    winner: Candidate | None
    caveats: tuple[str, ...]
    saturations: tuple[JudgedDesign, JudgedDesign] | None = None
    """On the best clusters of the final: two saturations, and whole clusters on the same draws."""

    @property
    def best(self) -> JudgedDesign | None:
        return next((each for each in self.clusterings if self.winner and each.name == self.winner.name), None)


def select(candidates: Candidates, chances: tuple[float, float], reps: int, seed: int) -> Selection:
    """`chances` are the control's and the treatment's. The report has `reps` draws: those that `netab power` makes."""
    report = range(reps)
    screening = _draws_after(report, SCREENING * reps)
    final = _draws_after(screening, FINAL * reps)
    judged: dict[str, JudgedDesign] = {}

    def run(step: str, candidate: Candidate, draws: range) -> JudgedDesign:
        history = candidate.to_report if draws is report else candidate.to_choose
        found = judge(candidate.name, history, chances, draws, seed)
        log.info("%s: %s", step, _summary(found))
        return found

    def in_order(some: list[Candidate]) -> list[Candidate]:
        deciding = [each for each in some if judged[each.name].decided]
        return sorted(deciding, key=lambda each: standing(judged[each.name]))

    finalists: list[Candidate] = []
    for place, candidate in enumerate(candidates, start=1):
        judged[candidate.name] = run(f"screening {place} of {len(candidates)}", candidate, screening)
        finalists = in_order([*finalists, candidate])[:FINALISTS]

    for place, candidate in enumerate(finalists, start=1):
        judged[candidate.name] = run(f"final {place} of {len(finalists)}", candidate, final)
    by_unit = run("for comparison", candidates.by_unit, final)

    ranked, saturations = in_order(finalists), None
    if ranked and (two_stage := saturated(ranked[0], chances)):
        saturations = run("for comparison", two_stage, final), judged[ranked[0].name]

    for candidate in ranked:
        judged[candidate.name] = run("the winner, on new draws", candidate, report)
        if judged[candidate.name].decided:
            return Selection(list(judged.values()), by_unit, candidate, candidates.caveats, saturations)
    return Selection(list(judged.values()), by_unit, None, candidates.caveats)


def standing(design: JudgedDesign) -> tuple[int, float, float]:
    """Lower is better: the most metrics decided, then intervals that hold, then the least error.

    Few draws show coverage roughly, so only a shortfall beyond its standard error counts against a design.
    """
    slack = math.sqrt(LEAST_COVERAGE * (1 - LEAST_COVERAGE) / design.about["draws"])
    shortfall = max(LEAST_COVERAGE - slack - design.coverage, 0.0)
    return -len(design.decided), shortfall, design.error * (CLEAR_GAIN if design.name == CURRENT else 1)


def _draws_after(earlier: range, count: float) -> range:
    return range(earlier.stop, earlier.stop + max(round(count), FEWEST_DRAWS))


def _summary(design: JudgedDesign) -> str:
    drawers = "units" if design.name == BY_UNIT else "clusters"
    head = f"{design.name} ({design.about['clusters']:,} {drawers}, {design.about['draws']} draws)"
    if not design.decided:
        return f"{head} would seldom give a verdict"
    lifts = ", ".join(f"{each.detectable:.1%} in {metric}" for metric, each in design.metrics.items() if each)
    return f"{head} has an error of {design.error:.1%}, covers {design.coverage:.0%}, and finds {lifts}"
