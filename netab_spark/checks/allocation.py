"""Health checks that need only counts of clusters and units."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import special

from netab_spark.aggregate.aggregates import Aggregates, Segment
from netab_spark.aggregate.analysis import Analysis
from netab_spark.config.schemes import Scheme
from netab_spark.inference.compare import UNITS, Count
from netab_spark.inference.terms import Products
from netab_spark.inference.verdicts import FEWEST_CLUSTERS, FEWEST_INTERIOR, UNEQUAL_CHANCES
from netab_spark.kernel.counts import LARGEST_CLUSTER
from netab_spark.randomization.drawn import Lot
from netab_spark.validation.contracts import Health

SRM_ALPHA, MOST_CLOSED = 0.001, 0.9
OTHER_DESIGNS = (
    "If the chances differed by region or the like, set `blocks.arms`; if by cluster, `saturations`; "
    "and if only a slice was drawn, `layer`."
)


def sums(analysis: Analysis) -> list[Products]:
    return [LARGEST_CLUSTER]


def check(aggregates: Aggregates) -> Iterator[Health]:
    """`srm` is about everyone. Whether there is enough to decide on is about the segment that decides."""
    counts, deciding = aggregates.everyone.counts, aggregates.deciding
    chances = dict(zip(aggregates.arms, aggregates.analysis.design.chances, strict=True))
    everyone, used = counts["population"][0], deciding.plans[deciding.primary].estimator.units
    drawers = f"{aggregates.config.randomized_by}s"
    if drawn := aggregates.analysis.drawn:
        yield srm_of_lots(drawn.lots)
    else:
        yield srm(chances, [count.clusters for count in counts["arm"]], everyone.clusters, drawers)
    scheme = aggregates.analysis.phase.scheme
    in_arms = (
        _by_saturations(scheme, drawn.lots[0], deciding) if drawn and scheme.is_two_stage else _weighed(deciding, used)
    )
    counted = f"effective {drawers}" if aggregates.analysis.design.has_unequal_chances else drawers
    yield enough_clusters(aggregates.arms, in_arms, deciding.primary, counted)
    if not aggregates.config.units_draw:
        yield enough_interior(aggregates.arms, deciding.counts["interior"], relied_on=used == "interior")
        yield largest_cluster(int(aggregates.everyone.source()(LARGEST_CLUSTER).max()), everyone.units)
    yield from _closed_windows(aggregates, used, drawers)
    plans = aggregates.analysis.plans.items()
    if clean := [name for name, plan in plans if plan.estimator.units == "clean" and plan.suits_design]:
        yield equal_chances(chances, clean, relied_on=used == "clean")


def _weighed(segment: Segment, used: str) -> Sequence[Count]:
    """Where blocks differ in their chances, an arm's clusters count for fewer."""
    counts, strata = segment.counts[used], segment.counts.strata
    if not (strata and segment.source):
        return counts
    shares = strata.effective_shares(segment.source(0)(UNITS)[:, : len(counts), 0, 0])
    return [Count(clusters=round(count.clusters * share)) for count, share in zip(counts, shares, strict=True)]


def _by_saturations(scheme: Scheme, clusters: Lot, segment: Segment) -> list[Count]:
    """For each arm, the clusters whose saturation can give it. The spillover rests on comparing two sets of clusters,
    so no arm is worth more than the smaller of those, or than half of those that the segment lies in."""
    can_give, drawn = np.array(scheme.chances_by_kind) > 0, clusters.counts[:-1]
    most = min(sum(drawn) - max(drawn), sum(drawn) // 2) if len(drawn) > 1 else sum(drawn)
    if segment.source and segment.counts.strata:
        most = min(most, int(segment.counts.strata.drawers_with(segment.source(0)(UNITS).sum(axis=(1, 2, 3)))) // 2)
    return [Count(clusters=min(int(count), most)) for count in clusters.counts @ can_give]


def _closed_windows(aggregates: Aggregates, used: str, drawers: str) -> Iterator[Health]:
    """More windows close by the day, so too few are no fault of the data."""
    analysis, deciding = aggregates.analysis, aggregates.deciding
    for metric, definition in aggregates.config.metrics.items():
        own, why, cure = deciding.for_metric(metric), None, ""
        clusters = [count.clusters for count in own.counts[used]] if own is not deciding else []
        if (closed := own.closed(analysis, metric)) is not None:
            clusters += (closed[:, : len(aggregates.arms), 1] > 0).sum(axis=0).tolist()
        share = own.share_closed(analysis, metric)
        if any(clusters) and min(clusters) < FEWEST_CLUSTERS:
            why = f"windows have closed in only {min(clusters)} {drawers} of an arm"
        elif definition.quantile and definition.is_diluted_by_open_windows and 0 < share < MOST_CLOSED:
            why = f"only {share:.0%} of the triggered units' windows have closed, and the others count as 0"
            cure = " The segment `triggered` leaves those out, as well as any that opened before this phase."
        if why:
            detail = f"For {metric}, {why}. Its verdict waits for more.{cure}"
            yield Health("closed_windows", "warn", min(clusters), detail, metric, bears_on=(metric,), holds_back=why)


def srm(chances: Mapping[str, float], clusters: Sequence[int], total: int, drawers: str = "clusters") -> Health:
    return srm_of_lots([Lot("", drawers, dict(chances), [*clusters, total - sum(clusters)])])


def srm_of_lots(lots: Sequence[Lot]) -> Health:
    """Exact binomial tests on the counts of what drew. Unit counts would raise false alarms when clusters are unequal.

    Fixed numbers lie nearer the plan than those tests allow, so they pass.
    """
    p_value, worst = min(((_p_value(lot), lot) for lot in lots), key=lambda pair: pair[0])
    p_value = min(p_value * sum(lot.alike for lot in lots), 1.0)
    if not all(lots[0].counts[:-1]):
        return Health("srm", "fail", p_value, f"A planned arm got no {lots[0].drawers}: {_counts(lots[0])}.")
    if p_value < SRM_ALPHA:
        who = " ".join(filter(None, [worst.drawers, worst.where]))
        detail = f"The {who} were not drawn with the chances in the config: {_counts(worst)}. {OTHER_DESIGNS}"
        return Health("srm", "fail", p_value, detail)
    who = " ".join(filter(None, [lots[0].drawers, lots[0].where]))
    return Health("srm", "pass", p_value, f"The numbers of {who} fit the planned chances: {_counts(lots[0])}.")


def _cells(lot: Lot) -> list[tuple[str, float, int]]:
    rest = 1 - sum(lot.chances.values())
    cells = list(zip([*lot.chances, "no arm"], [*lot.chances.values(), rest * (rest > 1e-9)], lot.counts, strict=True))
    return cells if cells[-1][1] or cells[-1][2] else cells[:-1]


def _p_value(lot: Lot) -> float:
    cells, total = _cells(lot), sum(lot.counts)
    tails = [min(special.bdtr(n, total, p), special.bdtrc(n - 1, total, p) if n else 1.0) for _, p, n in cells]
    # With two cells, the two tests are the same test.
    return min(2 * float(min(tails)) * (len(cells) if len(cells) > 2 else 1), 1.0)


def _counts(lot: Lot) -> str:
    return ", ".join(f"{name} {n:,} (expected {p * sum(lot.counts):,.1f})" for name, p, n in _cells(lot))


def enough_clusters(arms: Sequence[str], used: Sequence[Count], estimator: str, drawers: str = "clusters") -> Health:
    fewest, arm = min((count.clusters, arm) for count, arm in zip(used, arms, strict=True))
    status = "fail" if fewest < FEWEST_CLUSTERS else "warn" if fewest < 20 else "pass"
    advice = {
        "fail": f" Fewer than {FEWEST_CLUSTERS} cannot support a decision.",
        "warn": " Under 20, intervals are wide and approximate.",
    }
    return Health(
        "clusters",
        status,
        fewest,
        f"{estimator} uses {fewest:,} {drawers} in its smallest arm, {arm}.{advice.get(status, '')}",
    )


def enough_interior(arms: Sequence[str], interior: Sequence[Count], *, relied_on: bool) -> Health:
    fewest, arm = min((count.units, arm) for count, arm in zip(interior, arms, strict=True))
    status = "fail" if fewest < FEWEST_INTERIOR and relied_on else "warn" if fewest < 100 else "pass"
    advice = "" if status == "pass" else " That is few; a lower clustering resolution gives more."
    return Health(
        "interior_units", status, fewest, f"The arm with the fewest interior units, {arm}, has {fewest:,}.{advice}"
    )


def equal_chances(chances: Mapping[str, float], estimators: Sequence[str], *, relied_on: bool) -> Health:
    """For the estimators that use clean units."""
    ratio = max(chances.values()) / min(chances.values())
    if ratio < UNEQUAL_CHANCES:
        return Health("equal_chances", "pass", ratio, "The arms have equal chances, so their clean units are alike.")
    detail = (
        "Well-connected units are clean far more often in a likelier arm, so with unequal chances "
        f"{' and '.join(estimators)} can show an effect where there is none. Use amii_reg or mii."
    )
    return Health("equal_chances", "fail" if relied_on else "warn", ratio, detail)


def largest_cluster(size: int, units: int) -> Health:
    share = size / units
    status = "fail" if share > 0.5 else "warn" if share > 0.1 else "pass"
    advice = "" if status == "pass" else " One draw decides much of the result; cluster with a lower --max-size."
    return Health("largest_cluster", status, share, f"The largest cluster has {share:.1%} of all units.{advice}")
