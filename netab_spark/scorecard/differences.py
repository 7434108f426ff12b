"""For whom it works: whether a metric's lift differs between the segments of a column."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.inference.heterogeneity import Lift, lift_of, p_of_one_lift
from netab_spark.inference.verdicts import look_alpha
from netab_spark.results.findings import SEGMENTS_DIFFER
from netab_spark.results.shown import percent
from netab_spark.scorecard.judging import Scored
from netab_spark.units.encoding import column_of
from netab_spark.validation.contracts import Health


def check(aggregates: Aggregates, primary: Sequence[Scored]) -> Iterator[Health]:
    """The tests of all columns, metrics and arms share the day's alpha."""
    config = aggregates.config
    lifts: dict[tuple[str, str, str], dict[str, Lift]] = {}
    for each in primary:
        row = each.row
        if (column := column_of(row["segment"], config.segments)) and (lift := lift_of(each.claim.contrast)):
            lifts.setdefault((row["metric"], row["arm"], column), {})[row["segment"]] = lift
    tested = {key: own for key, own in lifts.items() if len(own) > 1}
    alpha = look_alpha(config, config.day_number(aggregates.analysis.date))
    for (metric, arm, column), own in tested.items():
        p_value = min(p_of_one_lift(list(own.values())) * len(tested), 1.0)
        if p_value >= alpha:
            detail = f"No sign that the lift of {arm} in {metric} differs by {column}."
            yield Health(SEGMENTS_DIFFER, "pass", p_value, detail, metric, column)
            continue
        lowest, highest = _surest_ends(own)
        detail = (
            f"The lift of {arm} in {metric} differs by {column}: it is {percent(own[highest].value)} for {highest}, "
            f"and {percent(own[lowest].value)} for {lowest}."
        )
        yield Health(SEGMENTS_DIFFER, "warn", p_value, detail, metric, column)


def _surest_ends(lifts: dict[str, Lift]) -> tuple[str, str]:
    """The most extreme estimates would be those of the smallest segments."""
    lowest = min(lifts, key=lambda name: lifts[name].value + 2 * lifts[name].up)
    others = (name for name in lifts if name != lowest)
    return lowest, max(others, key=lambda name: lifts[name].value - 2 * lifts[name].down)
