"""Metric definitions."""

from __future__ import annotations

from typing import Literal

from pydantic import Field, model_validator

from netab_spark.config.fields import Section, Text


class Percentile(Section):
    percentile: float = Field(ge=50, lt=100)
    """Taken among the units whose total is above 0."""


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

    column: Text | None = None
    expression: Text | None = None
    """Spark SQL over one row of outcomes."""
    where: Text | None = None
    """Only the rows that pass this filter count."""
    type: Literal["sum", "conversion"] = "sum"
    """`conversion` is 1 for a unit with any value above 0."""
    cap: float | Percentile | None = None
    """An upper limit on a unit's total."""

    @model_validator(mode="after")
    def _valid(self) -> Series:
        if (self.column is None) == (self.expression is None):
            raise ValueError("give one of `column`, `expression`, or `numerator` with `denominator`")
        if self.type == "conversion" and self.cap is not None:
            raise ValueError("a conversion is 0 or 1 and takes no `cap`")
        if isinstance(self.cap, float) and self.cap <= 0:
            raise ValueError("`cap` must be above 0")
        return self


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

    @model_validator(mode="after")
    def _valid(self) -> Metric:
        if self.guardrail and not self.decides:
            raise ValueError("a `guardrail` is there to decide, so it cannot have `decides: false`")
        if self.numerator is None and self.denominator is None:
            Series._valid(self)  # type: ignore[operator]
        elif self.numerator is None or self.denominator is None:
            raise ValueError("a ratio needs both `numerator` and `denominator`")
        elif self.column or self.expression or self.cap is not None or self.type != "sum":
            raise ValueError("in a ratio, put `column`, `expression`, `type` and `cap` under its two parts")
        return self

    def series(self, name: str) -> dict[str, Series]:
        """The per-unit numbers behind this metric, by the names that their predictions have."""
        if self.numerator is None or self.denominator is None:
            return {name: Series(**{key: getattr(self, key) for key in Series.model_fields})}
        parts = {}
        for side, given in (("numerator", self.numerator), ("denominator", self.denominator)):
            part = Series(column=given) if isinstance(given, str) else given
            filters = [f"({where}\n)" for where in (self.where, part.where) if where]
            parts[f"{name}.{side}"] = part.model_copy(update={"where": " AND ".join(filters) or None})
        return parts
