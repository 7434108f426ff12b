"""`netab power` and `netab aa`: re-draw the assignment over the user's own pre-experiment outcomes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from netab_spark.config.model import Config
from netab_spark.graph.memory import Array
from netab_spark.inference.baseline import fitting_day
from netab_spark.inference.compare import Comparison, make_plan
from netab_spark.inference.corrections import look_share
from netab_spark.inference.registry import load_estimators
from netab_spark.inference.sums import Source
from netab_spark.inference.unit import describe_unit
from netab_spark.progress import track
from netab_spark.studies.draw import Draw, make_design
from netab_spark.studies.history import History
from netab_spark.studies.planted import Planted
from netab_spark.studies.training import Predictor, trained, why_untrained

Row = dict[str, Any]
RATES = ("false_alarm_rate", "peeking_rate", "sequential_rate")
NO_EFFECT = Planted()


@dataclass
class Cell:
    """One estimator on one metric at one treated share. The lists have an item for each draw with an estimate."""

    truth: float
    draws: int = 0
    reason: str | None = None
    errors: list[float] = field(default_factory=list)
    control_means: list[float] = field(default_factory=list)
    margins: list[tuple[float, float]] = field(default_factory=list)
    """The half-widths of the last day's single-look and sequential intervals; NaN if it has none."""
    misses: list[tuple[bool, bool, bool]] = field(default_factory=list)
    """Whether an interval missed the truth, in the order of RATES."""
    _looks: list[tuple[Array, Array]] = field(default_factory=list)

    def add(self, looks: Sequence[Comparison], truths: Sequence[float], config: Config) -> None:
        """`looks` are the last days of the experiment, in order."""
        last, alpha, days = looks[-1], config.decision.alpha, config.planned_days or len(looks)
        self.draws += 1
        self.reason = last.reason or self.reason
        if last.effect is None or last.control_mean is None:
            return
        margins, errors = np.full((len(looks), 2), np.nan), np.full(len(looks), np.nan)
        for place, (look, truth) in enumerate(zip(looks, truths, strict=True)):
            if look.contrast:
                share = look_share(days - len(looks) + 1 + place, days, config.decision.schedule)
                margins[place] = look.contrast.margin(alpha), look.contrast.margin(alpha * share)
            if look.effect is not None:
                errors[place] = look.effect - truth
        self.control_means.append(last.control_mean)
        self._looks.append((errors, margins))

    def finish(self, sample_share: float, *, keep_bias: bool) -> None:
        """On a sample, noise shrinks to that of all the clusters. The bias from an effect would not shrink."""
        shrink, so_far = sample_share**0.5, [errors for errors, _ in self._looks]
        bias = np.ma.masked_invalid(so_far).mean(axis=0).filled(0) if keep_bias and so_far else 0
        for own_errors, own_margins in self._looks:
            errors, margins = own_errors * shrink + bias * (1 - shrink), own_margins * shrink
            missed = np.abs(errors)[:, None] > margins
            self.errors.append(float(errors[-1]))
            self.margins.append((margins[-1, 0], margins[-1, 1]))
            self.misses.append((bool(missed[-1, 0]), bool(missed[:, 0].any()), bool(missed[:, 1].any())))

    @property
    def with_interval(self) -> Array:
        return ~np.isnan(np.reshape(self.margins, (-1, 2))[:, 0])

    def accuracy(self) -> Row:
        row: Row = {"true_effect": self.truth if np.isfinite(self.truth) else None}
        row |= dict.fromkeys(("bias", "rmse", "coverage", "median_width", "interval_rate"))
        if self.errors:
            errors, kept = np.array(self.errors), self.with_interval
            row |= {"bias": float(errors.mean()), "rmse": float(np.sqrt((errors**2).mean()))}
            row["interval_rate"] = float(kept.sum() / self.draws)
            if kept.any():
                row["coverage"] = 1 - float(np.array(self.misses)[kept, 0].mean())
                row["median_width"] = 2 * float(np.median(np.array(self.margins)[kept, 0]))
        return row

    def false_alarms(self) -> Row:
        """The share of intervals that miss: on the last day; on any day; on any day with sequential intervals."""
        if not self.with_interval.any():
            return dict.fromkeys(RATES)
        return dict(zip(RATES, np.array(self.misses)[self.with_interval].mean(axis=0).tolist(), strict=True))

    def detectable_effect(self, power: float) -> Row:
        """The constant shift in the treated mean that this share of the intervals would have detected."""
        row: Row = dict.fromkeys(("baseline", "std_error", "mde", "rel_mde", "seq_mde", "detection_rate"))
        kept = self.with_interval
        if kept.any():
            errors, margins = np.array(self.errors)[kept], np.array(self.margins)[kept]
            base = float(np.mean(np.array(self.control_means)[kept]))
            mde, sequential = (float(np.quantile([each + errors, each - errors], power)) for each in margins.T)
            row |= {"baseline": base, "std_error": float(errors.std()), "mde": mde, "seq_mde": sequential}
            row["rel_mde"] = mde / abs(base) if base else None
            if self.truth:
                detected = np.sign(self.truth) * (self.truth + errors) > margins[:, 0]
                row["detection_rate"] = float(detected.sum() / self.draws)
        return row


@dataclass(frozen=True)
class Redrawn:
    config: Config
    cells: dict[tuple[str, str, float], Cell]
    """By metric, estimator and treated share."""
    sample_share: float

    def detectable_effects(self, power: float) -> list[Row]:
        return [head | cell.detectable_effect(power) | tail for head, cell, tail in self._rows()]

    def false_alarms(self) -> list[Row]:
        return [head | cell.false_alarms() | tail for head, cell, tail in self._rows()]

    def _rows(self) -> Iterator[tuple[Row, Cell, Row]]:
        order = {name: index for index, name in enumerate(self.config.metrics)}
        for key in sorted(self.cells, key=lambda key: order[key[0]]):
            cell = self.cells[key]
            reps = int(cell.with_interval.sum())
            tail: Row = {"days": self.config.planned_days, "reps": reps, "reason": None if reps else cell.reason}
            tail |= {"sample_share": self.sample_share} if self.sample_share < 1 else {}
            yield dict(zip(("metric", "estimator", "p"), key, strict=True)), cell, cell.accuracy() | tail


def redraw(
    history: History,
    shares: Sequence[float],
    reps: int,
    seed: int,
    *,
    daily: bool,
    planted: Planted = NO_EFFECT,
    predictor: Predictor | None = None,
) -> Redrawn:
    """Treat a share p of the clusters, and hold out the rest. `daily` scores every look, not only the last.

    `predictor` stands in for the config's network.
    """
    config, graph = history.config, history.graph
    days = range(1 if daily else len(history.looks), len(history.looks) + 1)
    looks = [history.looks[day - 1] for day in days]
    places = {name: index for index, name in enumerate(config.series)}
    parts = {metric: [places[name] for name in each.series(metric)] for metric, each in config.metrics.items()}
    at_launch = planted.lift(graph, np.ones(graph.clusters))
    truths = {metric: [_truth(look, parts[metric], planted, at_launch) for look in looks] for metric in parts}
    cells: dict[tuple[str, str, float], Cell] = {}
    for p in shares:
        arms = {"control": 1 - p, "treatment": p}
        design = make_design(graph, arms, hops=config.network.hops, covariates=len(history.covariates))
        unit = describe_unit(design, has_pre="pre0" in looks[0])
        plans = {name: make_plan(each, unit) for name, each in load_estimators(config.network.estimators).items()}
        if any(plan.needs_predictions for plan in plans.values()) and not why_untrained(history):
            predictor = predictor or trained(history)
        for rep in track(range(reps), f"p = {p}"):
            draw = Draw.random(graph, design, np.random.default_rng([seed, rep]), history.covariates)
            effect = partial(planted.added, lift=planted.lift(graph, draw.cluster_level * 1.0))
            for metric, indexes in parts.items():
                usable = (name for name, plan in plans.items() if predictor or not plan.needs_predictions)
                results: dict[str, list[Comparison]] = {name: [] for name in usable}
                for day in days:
                    # In a ratio, the effect is added to the numerator.
                    sources = [_source(draw, history, day, indexes[0], effect, predictor, rep)]
                    sources += [
                        _source(draw, history, day, index, np.zeros_like, predictor, rep) for index in indexes[1:]
                    ]
                    for name, so_far in results.items():
                        so_far += draw.compare(plans[name], sources)
                for name in plans:
                    cell = cells.setdefault((metric, name, p), Cell(truths[metric][-1]))
                    if name in results:
                        cell.add(results[name], truths[metric], config)
                    else:
                        cell.reason = why_untrained(history)
    for cell in cells.values():
        cell.finish(history.sample_share, keep_bias=bool(planted.direct or planted.spillover))
    return Redrawn(config, cells, history.sample_share)


def _source(
    draw: Draw,
    history: History,
    day: int,
    index: int,
    effect: Callable[[Array], Array],
    predictor: Predictor | None,
    rep: int,
) -> Source:
    look, early = history.looks[day - 1], history.looks[fitting_day(day) - 1]
    y, early_y = (each[f"y{index}"] + effect(each[f"y{index}"]) for each in (look, early))
    predictions = predictor(index, draw.level, y, rep) if predictor else None
    return draw.source(y, early_y=early_y, predictions=predictions, pre=look.get(f"pre{index}"))


def _truth(look: dict[str, Array], indexes: list[int], planted: Planted, at_launch: Array) -> float:
    top, *bottom = (look[f"y{index}"] for index in indexes)
    with np.errstate(all="ignore"):
        return float(planted.added(top, at_launch).mean() / (bottom[0].mean() if bottom else 1))
