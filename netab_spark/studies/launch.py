"""Will it launch? The chance that each guardrail is shown safe and that the whole decision is Launch, and the days."""

from __future__ import annotations

import datetime as dt
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from netab_spark.config.metrics import Metric
from netab_spark.config.model import Config
from netab_spark.inference.metric import SAME_FOR_ALL
from netab_spark.inference.terms import Array
from netab_spark.inference.verdicts import planned_alpha
from netab_spark.studies.cell import Trial

MOST_DAYS = 365


@dataclass(frozen=True)
class Outlook:
    """One metric's draws, as shares of the control's mean. NaN stands for a draw that gives no verdict."""

    metric: Metric
    mean: float
    errors: Array
    """Positive where they flatter."""
    margins: Array
    """How far the verdict's interval reaches towards harm; for a goal, once it has improved."""
    is_safe_as_rare: Array
    is_constant: bool = False
    lasting: float = 1.0
    """The share of the variance that more days would not shrink."""
    growth: float = 0.0
    """The power of the days by which the mean grows."""

    @staticmethod
    def of(metric: Metric, trials: Sequence[Trial], sample_share: float) -> Outlook:
        mean = float(np.mean([abs(each.control_mean) for each in trials]))
        scale = sample_share**0.5 / (mean or 1)
        errors = np.array([metric.sign * each.errors[-1] for each in trials]) * scale
        margins = np.array([each.margins[-1, 2, int(metric.sign < 0)] for each in trials]) * scale
        margins *= [1 if metric.guardrail else each.hurdles[2] for each in trials]
        as_rare = np.array([each.is_safe_as_rare for each in trials])
        return Outlook(metric, mean, errors, margins, as_rare, all(each.reason == SAME_FOR_ALL for each in trials))

    def with_trend(self, longer: Sequence[Trial], shorter: Sequence[Trial], share: float) -> Outlook:
        """From the same draws on this `share` of the days. The variance is taken to be a + b / days."""
        (margin, mean), (early_margin, early_mean) = map(_typical, (longer[: len(shorter)], shorter))
        if not (margin > 0 and early_margin > 0 and mean and early_mean):
            return self
        passing = ((early_margin / early_mean * mean / margin) ** 2 - 1) / (1 / share - 1)
        growth = math.log(early_mean / mean) / math.log(share)
        return replace(self, lasting=1 - min(max(passing, 0.0), 1.0), growth=min(max(growth, 0.0), 1.0))

    def lengthened(self, factor: float, stricter: float) -> Outlook:
        """With so many times the days, and margins that are so much `stricter` for the same noise."""
        noise = math.sqrt(self.lasting + (1 - self.lasting) / factor)
        return replace(
            self,
            mean=self.mean * factor**self.growth,
            errors=self.errors * noise,
            margins=self.margins * noise * stricter,
        )

    @property
    def is_safe(self) -> Array:
        """In each draw, if the treatment leaves this guardrail as it is."""
        guardrail = self.metric.guardrail
        allowed = max(guardrail.margin or 0, (guardrail.absolute_margin or 0) / (self.mean or 1)) if guardrail else 0
        return np.asarray(self.is_safe_as_rare | (self.errors - self.margins > -allowed))


def _typical(trials: Sequence[Trial]) -> tuple[float, float]:
    """The length of the single-look interval, and the size of the control's mean."""
    lengths = [length for each in trials if np.isfinite(length := each.margins[-1, 0].sum())]
    return float(np.median(lengths or [0])), float(np.mean([abs(each.control_mean) for each in trials]))


def launch_rate(outlooks: Sequence[Outlook], lift: float) -> float:
    """If every goal improves by this lift, and no guardrail moves."""
    goals = [each for each in outlooks if not each.metric.guardrail]
    needs = [each.is_safe for each in outlooks if each.metric.guardrail]
    needs += [np.isfinite(each.margins) for each in goals if not each.is_constant]
    needs += [np.any([lift + each.errors - each.margins > 0 for each in goals], axis=0)] if goals else []
    return float(np.all(needs, axis=0).mean())


def days_needed(config: Config, outlooks: Mapping[str, Outlook], days: int, lift: float, power: float) -> int | None:
    """The shortest experiment whose last day launches with this chance. None if no year would."""
    windows = (part.days for name in outlooks for part in config.metrics[name].series(name).values() if part.days)
    for length in range(max((each.wait + 1 for each in windows), default=1), MOST_DAYS + 1):
        end = config.end_date and config.start_date + dt.timedelta(length - 1)
        then, now = (
            planned_alpha(config.model_copy(update={"end_date": end, "phases": []}), length),
            planned_alpha(config, days),
        )
        stricter = float(special.ndtri(then / 2) / special.ndtri(now / 2))
        if launch_rate([each.lengthened(length / days, stricter) for each in outlooks.values()], lift) >= power:
            return length
    return None
