"""Metric definitions."""

from __future__ import annotations

from functools import cached_property
from typing import Literal

from pydantic import Field, model_validator

from netab_spark.config.fields import Name, Section, Text
from netab_spark.config.windows import WHOLE, Window, periods_of

THRESHOLDS = 13
"""A quantile is read from the shares of values beyond this many thresholds."""
NO_RATIO = "a quantile cannot be part of a ratio"
_SHARED = {"table", "where", "days", "since"}
"""A ratio may give these for both its parts."""


class Percentile(Section):
    percentile: float = Field(ge=50, lt=100)
    """Taken among the units whose total is above 0."""


class LowPercentile(Section):
    percentile: float = Field(gt=0, le=50)
    """Taken among the units whose total is below 0."""


class Guardrail(Section):
    margin: float | None = Field(default=None, ge=0, lt=1)
    """The relative harm that can be tolerated: 0.02 is 2%."""
    absolute_margin: float | None = Field(default=None, ge=0)
    """The same in the metric's own units. With both, a harm within either is tolerated."""

    @model_validator(mode="after")
    def _valid(self) -> Guardrail:
        if self.margin is None and self.absolute_margin is None:
            raise ValueError("give `margin` or `absolute_margin`")
        return self


class Series(Section):
    """One number for each unit."""

    table: Name = "outcomes"
    """An entry of `tables.facts`."""
    column: Text | None = None
    expression: Text | None = None
    """Spark SQL over one row of the table."""
    where: Text | None = None
    """Only the rows that pass this filter count."""
    type: Literal["sum", "conversion", "count", "distinct", "max", "active_days"] = "sum"
    """`conversion` is 1 for a unit with any value above 0."""
    days: Window | None = None
    """Only these days count."""
    since: Literal["trigger"] | None = None
    """Only a unit's rows from its first trigger on count."""
    at_least: float | None = Field(default=None, gt=0)
    """Makes it 1 for a unit whose total reaches this, else 0."""
    cap: float | Percentile | None = None
    """An upper limit on a unit's total."""
    floor: float | LowPercentile | None = None
    """A lower limit on it."""
    quantile: float | None = Field(default=None, gt=0, lt=1)
    """Compare this quantile, and not the mean."""
    of: Literal["rows", "units"] = "rows"
    """Whether it is a quantile of the rows' values, or of the units' totals."""

    @model_validator(mode="after")
    def _valid(self) -> Series:
        given = (self.column is not None) + (self.expression is not None)
        if given > 1 or not (given or self.type in ("count", "active_days")):
            raise ValueError("give one of `column`, `expression`, or `numerator` with `denominator`")
        if isinstance(self.cap, float) and self.cap <= 0:
            raise ValueError("`cap` must be above 0")
        if isinstance(self.floor, float) and self.floor > 0:
            raise ValueError("`floor` must be 0 or below")
        if self.quantile is None and self.of != "rows":
            raise ValueError("`of` goes with `quantile`")
        refusals = (
            (self.type == "conversion", "a conversion is 0 or 1", ("cap", "floor", "quantile")),
            (self.at_least, "a metric with `at_least` is 0 or 1", ("cap", "floor", "quantile")),
            (self.type not in ("sum", "max"), f"`{self.type}` is never below 0", ("floor",)),
            (self.quantile, "a quantile is not moved by extreme values", ("cap", "floor")),
        )
        for applies, why, keys in refusals:
            if applies and (key := next((key for key in keys if getattr(self, key) is not None), None)):
                raise ValueError(f"{why} and takes no `{key}`")
        if self.quantile and self.of == "rows" and self.type != "sum":
            raise ValueError(
                f"a quantile of rows takes no `type`; for one of each unit's `{self.type}`, add `of: units`"
            )
        return self

    @property
    def adds_over_days(self) -> bool:
        return self.type in ("sum", "count", "active_days") and not self.at_least

    def own_window(self, *, has_entries: bool) -> Window | None:
        """Its `days`, if they count from each unit's own start: its trigger, or its entry."""
        return self.days if self.days and not self.days.recent and (self.since or has_entries) else None

    def periods(self, days: int, *, has_entries: bool) -> dict[str, range]:
        """By prefix, which of so many scored days its rows come from."""
        if self.own_window(has_entries=has_entries):
            return {WHOLE: range(days)}
        counted = (self.days or Window()).among(days)
        return {WHOLE: counted, **periods_of(counted, days)}


class Threshold(Series):
    """One of the series behind a quantile: a unit's number of values beyond a threshold, or of all its values."""

    step: int | None = None


class Metric(Series):
    numerator: Series | Text | None = None
    denominator: Series | Text | None = None
    direction: Literal["higher", "lower"] = "higher"
    """Which way is better."""
    guardrail: Guardrail | None = None
    decides: bool = True
    """When false, the metric is shown, but gets no verdict and is left out of the correction."""

    @property
    def sign(self) -> int:
        return 1 if self.direction == "higher" else -1

    def whole_on(self, window: Window) -> int | None:
        """The day before which it is not `better` or `safe`. An absolute margin is for all of the last days."""
        has_absolute_margin = self.guardrail is not None and self.guardrail.absolute_margin is not None
        return window.closing_day or (window.recent if has_absolute_margin else None)

    @property
    def is_diluted_by_open_windows(self) -> bool:
        """Whether a unit counts as 0 until its window from the trigger has closed. That cancels in a ratio whose
        denominator waits too, and gives a quantile of rows no value."""
        *others, last = self.series("").values()
        if self.quantile:
            return self.of == "units"
        return not (others and last.since and last.own_window(has_entries=False))

    @model_validator(mode="after")
    def _valid(self) -> Metric:
        if self.guardrail and not self.decides:
            raise ValueError("a `guardrail` is there to decide, so it cannot have `decides: false`")
        if self.numerator is None and self.denominator is None:
            Series._valid(self)  # type: ignore[operator]
        elif self.numerator is None or self.denominator is None:
            raise ValueError("a ratio needs both `numerator` and `denominator`")
        elif own := [key for key in Series.model_fields.keys() - _SHARED if _is_set(self, key)]:
            raise ValueError(NO_RATIO if self.quantile else f"in a ratio, put `{min(own)}` under its two parts")
        elif any(isinstance(part, Series) and part.quantile for part in (self.numerator, self.denominator)):
            raise ValueError(NO_RATIO)
        elif self._has_window_from_trigger and any(
            each.since and each.days and each.days.recent for each in self._parts
        ):
            raise ValueError("one part's window counts from the trigger, so the other's cannot be the `last` days")
        return self

    def series(self, name: str) -> dict[str, Series]:
        """The per-unit numbers behind this metric, by the names that their predictions have."""
        return {name + suffix: part for suffix, part in self._series_by_suffix.items()}

    @cached_property
    def _series_by_suffix(self) -> dict[str, Series]:
        own = {key: getattr(self, key) for key in Series.model_fields}
        if self.quantile:
            steps = {f".beyond{step}": Threshold(**own, step=step) for step in range(THRESHOLDS)}
            return {**steps, ".values": Threshold(**own)}
        if not self._parts:
            return {"": Series(**own)}
        # A part with no window of its own waits for the other's, or the two would count different units.
        waiting = {"days": Window()} if self._has_window_from_trigger else {}
        parts = (each.model_copy(update=waiting) if each.since and not each.days else each for each in self._parts)
        return dict(zip((".numerator", ".denominator"), parts, strict=True))

    @property
    def _parts(self) -> list[Series]:
        """Of a ratio, with the keys that it gives for both."""
        parts = []
        for given in filter(None, (self.numerator, self.denominator)):
            part = Series(column=given) if isinstance(given, str) else given
            shared = {key: getattr(self, key) for key in _SHARED - part.model_fields_set}
            filters = [f"({where}\n)" for where in (self.where, part.where) if where]
            parts.append(part.model_copy(update=shared | {"where": " AND ".join(filters) or None}))
        return parts

    @property
    def _has_window_from_trigger(self) -> bool:
        return any(each.own_window(has_entries=False) for each in self._parts)


def _is_set(series: Series, key: str) -> bool:
    return bool(getattr(series, key) != Series.model_fields[key].default)
