"""One metric of a history, with an effect planted in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from netab_spark.aggregate.draw import Outcome
from netab_spark.graph.memory import Array
from netab_spark.inference.threshold_grid import Distribution, ThresholdGrid
from netab_spark.studies.history import History
from netab_spark.studies.planted import Planted


@dataclass(frozen=True)
class TrialMetric:
    """The effect is added to a ratio's numerator, and to each value of a quantile."""

    history: History
    parts: list[int]
    quantile: float | None
    planted: Planted

    def truth(self, day: int, lift: Array) -> float:
        """`lift` is each unit's at launch."""
        look = self.history.looks[day - 1]
        if self.quantile:
            after, before = (Distribution.of(self._values(look, each)) for each in (lift, 0 * lift))
            return after.quantile(self.quantile) - before.quantile(self.quantile) if after and before else np.nan
        top, *bottom = (look[f"y{index}"] for index in self.parts)
        with np.errstate(all="ignore"):
            return float(self.planted.added(top, lift).mean() / (bottom[0].mean() if bottom else 1))

    def outcomes(self, day: int, lift: Array, level: Array) -> tuple[list[Outcome], ThresholdGrid | None]:
        history = self.history
        look, fitted = (history.looks[each - 1] for each in (day, history.config.fitting_day(day)))
        series, grid = self._series(look, lift, level)
        early = series if fitted is look else self._series(fitted, lift, level)[0]
        return [
            Outcome(y, early_y, look.get(f"pre{index}"), near_pre=history.surroundings.get(f"near_pre{index}"))
            for index, y, early_y in zip(self.parts, series, early, strict=True)
        ], grid

    def _series(self, look: dict[str, Array], lift: Array, level: Array) -> tuple[list[Array], ThresholdGrid | None]:
        if not self.quantile:
            top, *bottom = (look[f"y{index}"] for index in self.parts)
            return [top + self.planted.added(top, lift), *bottom], None
        unit, values = look[f"units{self.parts[0]}"], self._values(look, lift)
        grid = ThresholdGrid(self.quantile, [Distribution.of(values[level[unit] == arm]) for arm in (0, 1)])
        return grid.count(unit, values, len(level)), grid

    def _values(self, look: dict[str, Array], lift: Array) -> Array:
        unit, values = (look[f"{name}{self.parts[0]}"] for name in ("units", "values"))
        return values + self.planted.added(values, lift[unit]) if len(values) else values
