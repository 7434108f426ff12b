"""The profile, and every table that some experiment reads, with each row's seat in place of its id."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from pyspark.sql import DataFrame

from netab_spark.graph.exposure import Exposure
from netab_spark.graph.side import Side
from netab_spark.inference.terms import column
from netab_spark.kernel.join import Cells, Columns, Steps
from netab_spark.kernel.parcels import LANE
from netab_spark.tables.frames import join_ids

STRANGERS_IN_LANE = 100_000
LOT = column("lot")
"""A number from 0 to 1 that the id decides."""


@dataclass(frozen=True)
class Seated:
    side: Side
    columns: Columns
    selection: list[str]

    def rows(self, seats: DataFrame, *, with_strangers: bool = True) -> DataFrame:
        how = "left" if with_strangers and self.side.most_strangers else "inner"
        return join_ids(self.side.frame, seats, "unit_id", how).selectExpr(*self.selection)


def seated(exposure: Exposure, sides: Iterable[Side], wanted: Collection[str]) -> list[Seated]:
    """The profile, and then the sides that have some of the `wanted` columns."""
    distinct = {side.name: side for side in sides}.values()
    own = [name for name in exposure.profile.frame.columns if name not in ("unit_id", "cluster_id")]
    lot = "float(pmod(xxhash64(string(unit_id)), 65536) / 65536) AS lot"
    seat = _seat_or_stranger(max((side.most_strangers for side in distinct), default=0))
    others = (_of_side(side, seat if side.most_strangers else "seat", wanted) for side in distinct)
    return [Seated(exposure.profile, Columns(), ["seat", "number", lot, *own]), *filter(None, others)]


def _of_side(side: Side, seat: str, wanted: Collection[str]) -> Seated | None:
    used = [name for name in side.cells or side.frame.columns if any(each in wanted for each in side.names_of(name))]
    if not used:
        return None
    names = [each for name in side.cells or used for each in side.names_of(name)]
    if side.cells:
        return Seated(side, Cells(names, side.missing), [seat, "cell", "value"])
    values = [f"coalesce(double({name}), double('{side.missing}')) AS {name}" for name in used]
    if side.steps:
        return Seated(side, Steps(names), [seat, "step", *values])
    return Seated(side, Columns(names, side.missing), [seat, *values])


def _seat_or_stranger(most_strangers: int) -> str:
    """A stranger's is negative, and comes from a hash of its id. Each of their lanes is one block."""
    lanes = min(most_strangers // STRANGERS_IN_LANE + 1, 2**62 // LANE)
    return f"coalesce(seat, -1 - pmod(xxhash64(string(unit_id)), {lanes * LANE})) AS seat"
