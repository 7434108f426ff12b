"""Lists of products to be summed by cell, and the two ways in which Spark sums them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from pyspark.sql import DataFrame

from netab_spark.inference.terms import ONE, Array, Products, Reach, Term, column
from netab_spark.inference.unit import depends_on_metric
from netab_spark.scorecard.cells import Layout, collect
from netab_spark.scorecard.unit_rows import with_sql

SHARE = column("share")


@dataclass(frozen=True)
class Entry:
    """The sum of `weight * left * right`, charged to the units' own cells or to those that reach them."""

    reached: bool
    weight: Term
    left: Term
    right: Term


def entries(block: Products) -> Iterator[Entry]:
    weight = SHARE if isinstance(block, Reach) and block.by_share else ONE
    return (Entry(isinstance(block, Reach), weight, *pair) for pair in product(block.left, block.right))


class FixedLedger:
    """Products that involve no metric. A unit is repeated for each left factor, so that a Gram matrix needs only
    a row's worth of aggregates."""

    def __init__(self) -> None:
        self._lefts: dict[bool, dict[Term, int]] = {False: {ONE: 0}, True: {ONE: 0}}
        self._rights: dict[Term, int] = {ONE: 0}

    def place(self, entry: Entry) -> tuple[int, int]:
        """The entry's slice and column, which are new if it is."""
        lefts, rights = self._lefts[entry.reached], self._rights
        return lefts.setdefault(entry.weight * entry.left, len(lefts)), rights.setdefault(entry.right, len(rights))

    @property
    def sql(self) -> list[list[str]]:
        return [[term.sql for term in terms] for terms in (*self._lefts.values(), self._rights)]

    def gather(self, units: DataFrame, layout: Layout) -> Array:
        rights = {f"r{index}": term.sql for term, index in self._rights.items()}
        frames = []
        for reached, lefts in self._lefts.items():
            exploded = f"posexplode(array({', '.join(term.sql for term in lefts)})) AS (slice, l)"
            rows = layout.placed(with_sql(units, rights), reached=reached).selectExpr("cell", *rights, exploded)
            frames.append(layout.aggregate(rows, {name: f"sum(l * {name})" for name in rights}))
        return np.column_stack(list(collect(*frames).values())).astype(float)


class SeriesLedger:
    """Products that involve a metric. A unit is repeated for each series, so the plan does not grow with them."""

    def __init__(self) -> None:
        self._places: dict[bool, dict[tuple[Term, Term], int]] = {False: {}, True: {}}
        self._entries: dict[bool, list[Entry]] = {False: [], True: []}

    def place(self, entry: Entry) -> int:
        """The entry's column, which is new if it is."""
        places, key = self._places[entry.reached], (entry.weight, entry.left * entry.right)
        if key not in places:
            places[key] = len(places)
            self._entries[entry.reached].append(entry)
        return places[key]

    @property
    def sql(self) -> list[list[str]]:
        return [[f"{weight.sql} * {term.sql}" for weight, term in places] for places in self._places.values()]

    def gather(
        self, units: DataFrame, by_series: Callable[[DataFrame], DataFrame], layout: Layout, extras: Mapping[str, str]
    ) -> tuple[Array, dict[str, Array]]:
        """The table of keys and sums, and the `extras`: more aggregates, over the units' own cells."""
        frames = []
        for reached, listed in self._entries.items():
            factors = dict.fromkeys(term for entry in listed for term in (entry.left, entry.right) if term != ONE)
            names = {term: f"t{index}" for index, term in enumerate(factors)}
            # Each factor is worked out once, before its row is repeated.
            rows = with_sql(units, {name: term.sql for term, name in names.items() if not depends_on_metric(term)})
            rows = with_sql(
                by_series(rows), {name: term.sql for term, name in names.items() if depends_on_metric(term)}
            )
            aggregates = {} if reached else dict(extras)
            for index, entry in enumerate(listed):
                terms = (names.get(term, term.sql) for term in (entry.weight, entry.left, entry.right) if term != ONE)
                aggregates[f"s{index}"] = f"sum({' * '.join(terms)})"
            if aggregates:
                frames.append(layout.aggregate(layout.placed(rows, reached=reached), aggregates))
        found = collect(*frames) if frames else {"key": np.zeros(0)}
        sums = [found[f"s{index}"] for index in range(max(map(len, self._entries.values())))]
        return np.column_stack([found["key"], *sums]).astype(float), {name: found[name] for name in extras}
