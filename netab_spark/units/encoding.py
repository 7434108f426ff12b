"""How columns of covariates become features and segments, whichever engine has counted their values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from netab_spark.errors import ConfigError

MAX_FEATURES = 40
MAX_SEGMENTS, OTHER = 100, "other"
MAX_INDICATORS = 8
"""A text covariate gets an indicator for this many values, after the commonest."""

Commonest = Sequence[str | None]
"""A column's values, by falling count and then as text, with None for blank. One more than MAX_SEGMENTS is enough."""


class Standardized(NamedTuple):
    """A blank cell takes the mean."""

    column: str
    mean: float
    spread: float


class Indicator(NamedTuple):
    column: str
    value: str | None


class Split(NamedTuple):
    """The segments of one column."""

    column: str
    values: list[str]
    """With "" for blank. Any other value belongs to the last."""
    is_pooled: bool

    @property
    def labels(self) -> list[str]:
        return [label(self.column, value) for value in self.values]


def label(column: str, value: str | None) -> str:
    return f"{column}={value or ''}"


def column_of(segment: str, columns: Iterable[str]) -> str | None:
    return max((name for name in columns if segment.startswith(f"{name}=")), key=len, default=None)


def features_of(
    columns: Mapping[str, Standardized | Commonest], *, are_listed: bool
) -> dict[str, Standardized | Indicator]:
    """By label. Unless the user listed the columns, one with very many texts is taken for an id, and left out."""
    features: dict[str, Standardized | Indicator] = {}
    for name, found in columns.items():
        if isinstance(found, Standardized):
            features |= {name: found} if found.spread else {}
        elif len(found) <= MAX_SEGMENTS or are_listed:
            features |= {label(name, value): Indicator(name, value) for value in found[1 : 1 + MAX_INDICATORS]}
    if len(features) > MAX_FEATURES:
        raise ConfigError(
            f"network.covariates: these give {len(features)} features; list columns that give at most {MAX_FEATURES}"
        )
    return features


def split_of(column: str, commonest: Commonest) -> Split:
    if len(commonest) <= MAX_SEGMENTS:
        return Split(column, sorted(value or "" for value in commonest), is_pooled=False)
    largest = {value or "" for value in commonest[: MAX_SEGMENTS - 1]} - {OTHER}
    return Split(column, [*sorted(largest), OTHER], is_pooled=True)
