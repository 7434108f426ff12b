"""Which days stand in for the experiment, and whether as they were or as a backtest."""

from __future__ import annotations

import datetime as dt
import logging
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from netab_spark.errors import ConfigError
from netab_spark.graph.memory import Array
from netab_spark.studies.backtest import backtest, given_away
from netab_spark.studies.history import History, Past, Period

log = logging.getLogger(__name__)

EdgesFormed = Literal["before", "during"]

FEWEST_EFFECTIVE_UNITS = 32
"""With a variance that rests on this many, two periods' standard deviations differ by a quarter 1 time in 20."""


@dataclass(frozen=True)
class StandIns:
    past: Past
    period: Period
    backtested: tuple[str, ...] = ()
    caveats: tuple[str, ...] = ()
    """What a reader of the figures must know."""

    @staticmethod
    def of(past: Past, edges_formed: EdgesFormed | None = None) -> StandIns:
        """By default, the outcomes show when the edges were formed."""
        found = StandIns(past, past.latest) if edges_formed == "before" else _allowing_for_edges(past, edges_formed)
        if unsteady := _unsteady(past.read(found.period, daily=past.daily)):
            warning = (
                f"A few units make most of the noise in {', '.join(unsteady)}, so in the experiment it may be far "
                "from these figures. A `cap` would steady it."
            )
            found = replace(found, caveats=(*found.caveats, warning))
        past.announce(found.period)
        for caveat in found.caveats:
            log.warning("%s", caveat)
        return found

    def latest(self, seed: int) -> History:
        return self._read(self.period, np.random.default_rng([seed, 0, 1]))

    @property
    def has_earlier_days(self) -> bool:
        return self.past.available >= 2 * self.period.days + self.period.pre_days

    def earlier(self, seed: int) -> History:
        """On the days before those of `latest`, if there are enough of them; else on the same."""
        last, days, pre_days = self.period
        period = Period(last - dt.timedelta(days), days, pre_days) if self.has_earlier_days else self.period
        return self._read(period, np.random.default_rng([seed, 0, 2]))

    def _read(self, period: Period, rng: np.random.Generator) -> History:
        history = self.past.read(period, daily=self.past.daily)
        if not self.backtested:
            return history
        history = backtest(history, self.backtested, rng)
        return history if history.config.network.pre_days else _without_pre(history)


def _allowing_for_edges(past: Past, edges_formed: EdgesFormed | None) -> StandIns:
    if past.available < 2:
        if edges_formed:
            raise ConfigError("--edges-formed: allowing for such edges takes at least 2 days before start_date")
        doubt = "One day cannot show whether the edges come from its activity. If so, expect more noise than shown."
        return StandIns(past, past.latest, caveats=(doubt,))

    days = min(past.latest.days, past.available // 2)
    split = Period(past.latest.last, days, min(past.config.network.pre_days or days, past.available - days))
    metrics = tuple(past.config.metrics) if edges_formed else given_away(past.read(split, daily=False))
    if not metrics:
        return StandIns(past, past.latest)

    names = ", ".join(metrics)
    caveats = [f"The figures for {names} are a backtest, which allows for edges that come from the planning days."]
    if not edges_formed:
        caveats[0] += " The outcomes suggest that yours do; if they are older, give `--edges-formed before`."
    if days < past.latest.days:
        caveats.append(
            f"That leaves {days} of {past.latest.days} days to score, so a longer experiment may find smaller lifts. "
            f"{2 * past.latest.days} days of outcomes would score them all."
        )
    return StandIns(past, split, metrics, tuple(caveats))


def _unsteady(history: History) -> list[str]:
    """The metrics whose variance rests on a few units, by Kish's effective number. Quantiles ignore such units."""

    def rests_on_few(index: int) -> bool:
        y = history.looks[-1][f"y{index}"]
        squares = (y - y.mean()) ** 2
        if not squares.any():
            return False
        shares = squares / squares.sum()
        return bool(1 / (shares @ shares) < FEWEST_EFFECTIVE_UNITS * history.sample_share)

    config = history.config
    means = (name for name, metric in config.metrics.items() if not metric.quantile)
    return [name for name in means if any(map(rests_on_few, config.parts[name]))]


def _without_pre(history: History) -> History:
    """A backtest needs the earlier days even if the experiment will not use them."""

    dropped = {f"{prefix}{index}" for prefix in ("pre", "near_pre") for index in range(len(history.config.series))}

    def kept(columns: dict[str, Array]) -> dict[str, Array]:
        return {name: each for name, each in columns.items() if name not in dropped}

    def rematch(rng: np.random.Generator) -> list[dict[str, Array]]:
        return list(map(kept, history.rematched(rng).looks))

    looks = list(map(kept, history.looks))
    return replace(history, looks=looks, surroundings=kept(history.surroundings), rematch=rematch)
