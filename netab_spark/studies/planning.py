"""`netab power` and `netab aa`: re-draw the assignment over the user's own pre-experiment outcomes."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from netab_spark.aggregate.draw import Draw, make_design
from netab_spark.inference.compare import Comparison, Plan, make_plans, primary_of
from netab_spark.inference.corrections import look_share
from netab_spark.inference.intervals import Contrast
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.threads import one_blas_thread
from netab_spark.inference.unit import describe_unit
from netab_spark.inference.verdicts import (
    FEWEST_CLUSTERS,
    FEWEST_INTERIOR,
    UNEQUAL_CHANCES,
    Claim,
    planned_alpha,
    verdict,
)
from netab_spark.progress import track
from netab_spark.studies.cell import Row, StudyCell, Trial
from netab_spark.studies.history import History
from netab_spark.studies.hurdles import hurdles
from netab_spark.studies.launch import Outlook, days_needed, launch_rate
from netab_spark.studies.planted import Planted
from netab_spark.studies.training import Predictor, trained, why_untrained
from netab_spark.studies.trial_metric import TrialMetric
from netab_spark.units.row_order import MOST_GROUPS

log = logging.getLogger(__name__)

NO_EFFECT = Planted()
Key = tuple[str, str, float]
"""A metric, an estimator and a treated share."""


@dataclass(frozen=True)
class Redrawn:
    history: History
    cells: dict[Key, StudyCell]
    trials: Mapping[Key, Sequence[Trial]]
    primary: str

    def detectable_effects(self, power: float) -> list[Row]:
        return [head | cell.detectable_effect(power) | tail for head, cell, tail in self._rows()]

    def false_alarms(self) -> list[Row]:
        return [head | cell.false_alarms() | tail for head, cell, tail in self._rows()]

    def outlook(self, key: Key) -> Outlook:
        return Outlook.of(self.history.config.metrics[key[0]], self.trials[key], self.history.sample_share)

    def with_launches(self, rows: Sequence[Row], shorter: Redrawn | None, lift: float, power: float) -> list[Row]:
        """`shorter` has the first of the same draws, on fewer days."""
        config, days = self.history.config, len(self.history.looks)

        @cache
        def launches(p: float) -> Row:
            keys = {name: (name, self.primary, p) for name, metric in config.metrics.items() if metric.decides}
            outlooks = {name: self.outlook(key) for name, key in keys.items()}
            found: Row = {
                "expected_lift": lift,
                "launch_rate": launch_rate(list(outlooks.values()), lift) if keys else None,
            }
            if not (shorter and keys):
                return found
            share = len(shorter.history.looks) / days
            trends = {
                name: outlooks[name].with_trend(self.trials[key], shorter.trials[key], share)
                for name, key in keys.items()
            }
            return found | {"days_needed": days_needed(config, trends, days, lift, power)}

        def cells(row: Row) -> Row:
            own: Row = dict.fromkeys(("safe_rate", "expected_lift", "launch_rate", "days_needed"))
            if config.metrics[row["metric"]].guardrail and (row["reps"] or row["is_primary"]):
                own["safe_rate"] = float(self.outlook((row["metric"], row["estimator"], row["p"])).is_safe.mean())
            return own | (launches(row["p"]) if row["is_primary"] else {})

        return [row | cells(row) for row in rows]

    def _rows(self) -> Iterator[tuple[Row, StudyCell, Row]]:
        order, share = list(self.history.config.metrics), self.history.sample_share
        for key in sorted(self.cells, key=lambda key: order.index(key[0])):
            cell = self.cells[key]
            reps = int(cell.with_interval.sum())
            tail: Row = {"days": len(self.history.looks), "reps": reps, "reason": None if reps else cell.reason}
            tail["is_primary"] = key[1] == self.primary
            tail |= {"backtested": key[0] in self.history.backtested} if self.history.backtested else {}
            tail |= {"sample_share": share} if share < 1 else {}
            yield dict(zip(("metric", "estimator", "p"), key, strict=True)), cell, cell.accuracy() | tail


@one_blas_thread()
def redraw(
    history: History,
    shares: Sequence[float],
    reps: int,
    seed: int,
    *,
    daily: bool,
    planted: Planted = NO_EFFECT,
    predictor: Predictor | None = None,
    control: float | None = None,
    sizes: Mapping[str, float] | None = None,
    first: int = 0,
    label: str | None = None,
) -> Redrawn:
    """Draw by the history's scheme. Treat a share p of the clusters, and hold out `control`, or the rest.

    `daily` scores every look, not only the last. `predictor` stands in for the config's network.
    `sizes` multiply each metric's planted effect. The draws are numbered from `first`, and one number always gives
    the same draw. `label` names them in the progress.
    """
    config, graph = history.config, history.graph_of_arms
    sizes = sizes or dict.fromkeys(config.metrics, 1.0)
    days = range(1 if daily else len(history.looks), len(history.looks) + 1)
    at_launch = planted.lift(graph, np.ones(graph.clusters))

    def planted_in(own: History) -> dict[str, tuple[TrialMetric, list[float]]]:
        """Each metric, with its true effect on each day."""
        metrics = {
            name: TrialMetric(own, parts, config.metrics[name].quantile, planted)
            for name, parts in config.parts.items()
        }
        return {
            name: (each, [each.truth(day, at_launch * sizes[name]) for day in days]) for name, each in metrics.items()
        }

    metrics = planted_in(history)
    truths: dict[str, list[float]] = defaultdict(list)
    trials: dict[Key, list[Trial]] = defaultdict(list)
    for p in shares:
        randomizer = history.randomizer(p, control or 1 - p)
        drawn = randomizer.draw(np.random.default_rng(seed), MOST_GROUPS).drawn
        design = make_design(
            graph, randomizer.scheme, hops=config.network.hops, covariates=len(history.covariates), drawn=drawn
        )
        unit = describe_unit(design, has_pre="pre0" in history.looks[-1])
        plans = make_plans(load_estimators(config.network.estimators), design, unit)
        # A sample has only a part of each block, and a log pools its small ones.
        if history.sample_share == 1 and not config.by_unit and (why := randomizer.why_too_small):
            plans = {name: replace(plan, failure=why) for name, plan in plans.items()}
        wants_predictor = not predictor and any(plan.needs_predictions for plan in plans.values())
        if is_training := wants_predictor and not why_untrained(history):
            log.info("training the network anew for each draw, metric and look")
        elif not predictor:
            plans |= {
                name: replace(plan, failure=why_untrained(history))
                for name, plan in plans.items()
                if plan.needs_predictions
            }
        predict = trained(history) if is_training else predictor
        for rep in track(range(first, first + reps), label or f"p = {p}"):
            draw = Draw(graph, design, randomizer.draw(np.random.default_rng([seed, rep]), MOST_GROUPS), history.traits)
            lift = planted.lift(graph, (draw.cluster_level == 1) * 1.0)
            if history.rematch:
                own = history.rematched(np.random.default_rng([seed, rep, 3]))
                metrics, predict = planted_in(own), trained(own) if is_training else predictor
            for metric, parts in config.parts.items():
                trial_metric, truth = metrics[metric]
                truths[metric].append(truth[-1])
                looks: dict[str, list[Comparison]] = defaultdict(list)
                for day in days:
                    outcomes, grid = trial_metric.outcomes(day, lift * sizes[metric], draw.level)
                    if predict:
                        outcomes = [
                            replace(each, predictions=predict(index, draw.level, each.y, rep))
                            for index, each in zip(parts, outcomes, strict=True)
                        ]
                    sums = draw.quantile(grid, outcomes) if grid else draw.metric(*outcomes)
                    for name, plan in plans.items():
                        looks[name] += draw.compare(plan, sums)
                for name, plan in plans.items():
                    last, definition = looks[name][-1], config.metrics[metric]
                    decides = definition.decides and _can_decide(plan, last, p, history.sample_share)
                    trial = _trial(looks[name], truth, history, decides=decides)
                    if decides and definition.guardrail and last.effect is not None and not last.contrast:
                        claim = Claim(definition, None, last.control_mean, sums.rare(draw.counts, 1))
                        is_safe = verdict(claim, planned_alpha(config, len(history.looks))) == "safe"
                        trial = trial._replace(is_safe_as_rare=is_safe)
                    trials[metric, name, p].append(trial)
    keep_bias = bool(planted.direct or planted.spillover)
    return Redrawn(
        history,
        {
            key: StudyCell.of(each, float(np.mean(truths[key[0]])), history.sample_share, keep_bias=keep_bias)
            for key, each in trials.items()
        },
        trials,
        config.network.primary or primary_of(plans),
    )


def _can_decide(plan: Plan, found: Comparison, p: float, sample_share: float) -> bool:
    """Whether the checks of the design would let this estimator give a verdict."""
    counts, used = (found.arm_count, found.control_count), plan.estimator.units
    if used == "clean" and max(p, 1 - p) >= UNEQUAL_CHANCES * min(p, 1 - p):
        return False
    fewest_units = FEWEST_INTERIOR * sample_share if used == "interior" else 0
    return all(each.clusters >= FEWEST_CLUSTERS * sample_share and each.units >= fewest_units for each in counts)


def _trial(looks: Sequence[Comparison], truths: Sequence[float], history: History, *, decides: bool) -> Trial:
    """`looks` are the last days of the stand-in experiment."""
    rule, days = history.config.decision, len(history.looks)
    errors, margins = np.full(len(looks), np.nan), np.full((len(looks), 3, 2), np.nan)
    for place, (look, truth) in enumerate(zip(looks, truths, strict=True)):
        if look.effect is not None:
            errors[place] = look.effect - truth
        if look.contrast:
            share = look_share(days - len(looks) + 1 + place, days, rule.schedule)
            margins[place, :2] = _margins(look.contrast, rule.alpha), _margins(look.contrast, rule.alpha * share)
    if decides and looks[-1].contrast:
        margins[-1, 2] = _margins(looks[-1].contrast, planned_alpha(history.config, days))
    reason = looks[-1].contrast.why_open(rule.alpha) if looks[-1].contrast else looks[-1].reason
    alphas = rule.alpha, rule.alpha * look_share(days, days, rule.schedule), planned_alpha(history.config, days)
    return Trial(errors, margins, looks[-1].control_mean or 0.0, reason, hurdles=hurdles(looks[-1], alphas).tolist())


def _margins(contrast: Contrast, alpha: float) -> tuple[float, float]:
    low, high = contrast.interval(alpha)
    return contrast.effect - low, high - contrast.effect
