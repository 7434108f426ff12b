"""Health checks that need only counts of clusters and units."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from scipy import special

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.aggregate.analysis import Analysis
from netab_spark.inference.compare import Count
from netab_spark.inference.terms import Products
from netab_spark.inference.verdicts import FEWEST_CLUSTERS, FEWEST_INTERIOR, UNEQUAL_CHANCES
from netab_spark.kernel.counts import LARGEST_CLUSTER
from netab_spark.validation.contracts import Health

SRM_ALPHA = 0.001


def sums(analysis: Analysis) -> list[Products]:
    return [LARGEST_CLUSTER]


def check(aggregates: Aggregates) -> Iterator[Health]:
    """`srm` is about everyone. Whether there is enough to decide on is about the segment that decides."""
    counts, deciding = aggregates.everyone.counts, aggregates.deciding
    chances = dict(zip(aggregates.arms, aggregates.analysis.design.chances, strict=True))
    everyone, used = counts["population"][0], deciding.plans[deciding.primary].estimator.units
    drawers = f"{aggregates.config.randomized_by}s"
    yield srm(chances, [count.clusters for count in counts["arm"]], everyone.clusters, drawers)
    yield enough_clusters(aggregates.arms, deciding.counts[used], deciding.primary, drawers)
    if not aggregates.config.by_unit:
        yield enough_interior(aggregates.arms, deciding.counts["interior"], relied_on=used == "interior")
        yield largest_cluster(int(aggregates.everyone.source()(LARGEST_CLUSTER).max()), everyone.units)
    yield from _closed_windows(aggregates, used, drawers)
    if clean := [name for name, plan in aggregates.analysis.plans.items() if plan.estimator.units == "clean"]:
        yield equal_chances(chances, clean, relied_on=used == "clean")


def _closed_windows(aggregates: Aggregates, used: str, drawers: str) -> Iterator[Health]:
    """More windows close by the day, so too few are no fault of the data."""
    for metric in aggregates.config.metrics:
        own = aggregates.deciding.for_metric(metric)
        fewest = min(count.clusters for count in own.counts[used])
        if own is not aggregates.deciding and 0 < fewest < FEWEST_CLUSTERS:
            why = f"windows have closed in only {fewest} {drawers} of an arm"
            detail = f"For {metric}, {why}. Its verdict waits for more."
            yield Health("closed_windows", "warn", fewest, detail, metric, bears_on=(metric,), holds_back=why)


def srm(chances: Mapping[str, float], clusters: Sequence[int], total: int, drawers: str = "clusters") -> Health:
    """Exact binomial tests on cluster counts. Unit counts would raise false alarms when clusters are unequal."""
    cells = list(zip(chances, chances.values(), clusters, strict=True))
    rest = max(1 - sum(chances.values()), 0.0)
    if rest > 1e-9 or total > sum(clusters):
        cells.append(("no arm", rest if rest > 1e-9 else 0.0, total - sum(clusters)))
    tails = [min(special.bdtr(n, total, p), special.bdtrc(n - 1, total, p) if n else 1.0) for _, p, n in cells]
    # With two cells, the two tests are the same test.
    p_value = min(2 * float(min(tails)) * (len(cells) if len(cells) > 2 else 1), 1.0)
    counts = ", ".join(f"{name} {n:,} (expected {p * total:,.1f})" for name, p, n in cells)
    if not all(clusters):
        return Health("srm", "fail", p_value, f"A planned arm got no {drawers}: {counts}.")
    if p_value < SRM_ALPHA:
        return Health("srm", "fail", p_value, f"The {drawers} were not drawn with the chances in `arms`: {counts}.")
    return Health("srm", "pass", p_value, f"The numbers of {drawers} fit the planned chances: {counts}.")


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
