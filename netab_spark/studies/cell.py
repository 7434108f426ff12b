"""What the draws show of one estimator on one metric."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from netab_spark.inference.terms import Array
from netab_spark.results.schema import Row

RATES = ("false_alarm_rate", "peeking_rate", "sequential_rate")
SIDES = np.array([1, -1])
"""An estimate that is too high needs its interval to reach down, and one that is too low, up."""


class Trial(NamedTuple):
    """One draw. NaN stands for what it did not give."""

    errors: Array
    """On each day that was looked at."""
    margins: Array
    """Shaped (look, 3, 2): how far the single-look interval, the sequential one and the verdict's reach down and up."""
    control_mean: float
    reason: str | None
    is_safe_as_rare: bool = False
    """Whether it is a guardrail with too few events for an interval, which their bound shows to be safe."""
    hurdles: Sequence[float] = (1.0, 1.0, 1.0)
    """For those three intervals on the last look: how many times their margin a direct effect must be, to count."""


@dataclass(frozen=True)
class StudyCell:
    truth: float
    draws: int
    reason: str | None
    errors: Array
    """Shaped (draw, look), for the draws whose last look has an estimate."""
    margins: Array
    control_means: Array
    hurdles: Array | float = 1.0
    """Shaped (draw, 3, 1)."""

    @staticmethod
    def of(trials: Sequence[Trial], truth: float, sample_share: float, *, keep_bias: bool) -> StudyCell:
        """On a sample, noise shrinks to that of all the clusters. The bias from an effect would not shrink."""
        kept, looks = [each for each in trials if np.isfinite(each.errors[-1])], len(trials[0].errors)
        errors = np.reshape([each.errors for each in kept], (-1, looks))
        margins, shrink = np.reshape([each.margins for each in kept], (-1, looks, 3, 2)), sample_share**0.5
        bias = np.ma.masked_invalid(errors).mean(axis=0).filled(0) if keep_bias and kept else 0
        reason = next((each.reason for each in reversed(trials) if each.reason), None)
        means = np.array([each.control_mean for each in kept])
        errors, hurdles = errors * shrink + bias * (1 - shrink), np.reshape([each.hurdles for each in kept], (-1, 3, 1))
        return StudyCell(truth, len(trials), reason, errors, margins * shrink, means, hurdles)

    @property
    def with_interval(self) -> Array:
        return np.asarray(np.isfinite(self.margins[:, -1, 0]).all(axis=1))

    @property
    def _missed(self) -> Array:
        return np.asarray((self.errors[..., None, None] * SIDES > self.margins).any(axis=3))[self.with_interval]

    def accuracy(self) -> Row:
        row: Row = {"true_effect": self.truth if np.isfinite(self.truth) else None}
        row |= dict.fromkeys(("bias", "rmse", "coverage", "median_width", "interval_rate"))
        if len(self.errors):
            errors, kept = self.errors[:, -1], self.with_interval
            row |= {"bias": float(errors.mean()), "rmse": float(np.sqrt((errors**2).mean()))}
            row["interval_rate"] = float(kept.sum() / self.draws)
            if kept.any():
                row["coverage"] = 1 - float(self._missed[:, -1, 0].mean())
                row["median_width"] = float(np.median(self.margins[kept, -1, 0].sum(axis=1)))
        return row

    def false_alarms(self) -> Row:
        """The share of intervals that miss: on the last day; on any day; on any day with sequential intervals."""
        if not self.with_interval.any():
            return dict.fromkeys(RATES)
        alarms = (self._missed[:, -1, 0], self._missed[..., 0].any(axis=1), self._missed[..., 1].any(axis=1))
        return {name: float(each.mean()) for name, each in zip(RATES, alarms, strict=True)}

    def detectable_effect(self, power: float) -> Row:
        """The direct effect that this share of the draws would have detected."""
        row: Row = dict.fromkeys(("verdict_mde", "verdict_rel_mde", "verdict_rate", "baseline", "std_error"))
        row |= dict.fromkeys(("mde", "rel_mde", "seq_mde", "detection_rate"))
        kept = self.with_interval
        if not kept.any():
            return row
        errors = self.errors[kept, -1]
        single, sequential, verdict = (self.margins[:, -1] * self.hurdles)[kept].swapaxes(0, 1)
        base = float(self.control_means[kept].mean())
        row |= {"baseline": base, "std_error": float(errors.std())}
        row["mde"] = _detected(errors, single, power)
        row["seq_mde"] = _detected(errors, sequential, power) if np.isfinite(sequential).all() else None
        # A draw that gives no verdict finds no effect, however large.
        decided = np.isfinite(verdict).all(axis=1)
        if decided.sum() >= power * self.draws:
            row["verdict_mde"] = _detected(errors[decided], verdict[decided], power * self.draws / decided.sum())
        for name, absolute in (("rel_mde", row["mde"]), ("verdict_rel_mde", row["verdict_mde"])):
            row[name] = absolute / abs(base) if base and absolute is not None else None
        for name, margins in (
            ("detection_rate", self.margins[kept, -1, 0]),
            ("verdict_rate", self.margins[kept, -1, 2]),
        ):
            if self.truth and np.isfinite(margins).any():
                toward_zero = margins[:, int(self.truth < 0)]
                row[name] = float((np.sign(self.truth) * (self.truth + errors) > toward_zero).sum() / self.draws)
        return row


def _detected(errors: Array, margins: Array, power: float) -> float:
    return float(np.quantile(margins - errors[:, None] * SIDES, power))
