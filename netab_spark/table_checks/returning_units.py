"""Whether a later phase of an exposure log stands for the units of the earlier ones. It has only those that it sees.

A log of first exposures never shows a unit again, so there it has only latecomers. They may speak for everyone once
they are the majority, as where each day brings new users. And if an arm drove units away, it has only the survivors.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterator

import numpy as np
from pyspark.sql import functions as F
from scipy import special

from netab_spark.config.phases import Phase
from netab_spark.experiment import Experiment
from netab_spark.inference.terms import Array
from netab_spark.io.frames import index_in, join_ids
from netab_spark.table_checks.context import WithTables
from netab_spark.units.entries import Entries
from netab_spark.units.labels import read_blocks, tables_of_blocks
from netab_spark.validation.contracts import Health

FEW_RETURNED = 0.2
"""Of the phase's units."""
ALPHA, FEWEST_EXPECTED = 0.01, 5
CURE = "Give each unit's arm in this phase, in a table with a `from_date`"


def check(context: WithTables) -> Iterator[Health]:
    experiment, date = context.inputs.experiment, context.analysis.date
    if (log := experiment.dated) is None or log.since is None:
        return
    units, by_arm, before = (
        log.units_by(date),
        log.returns_by(date),
        context.config.timeline[experiment.phase.number - 2],
    )
    returned, left_out = (sum(each[side] for each in by_arm.values()) for side in (0, 1))
    share, why, advice = returned / max(units, 1), None, ""
    if share < FEW_RETURNED and left_out > units:
        why = "the log shows few of the earlier units in this phase"
        advice = f" So a launch waits until these latecomers are the majority. {CURE}, or log every exposure."
    elif p_value(counts := _by_kind(experiment, log, before, date)) < ALPHA:
        shares = zip(before.arms, shares_back(counts), strict=True)
        rates = ", ".join(f"{name} {back:.1%}" for name, back in shares if np.isfinite(back))
        why = "who has come back in this phase depends on the earlier arm"
        advice = f" The share that came back depends on the earlier arm ({rates}), so the arms are not alike. {CURE}."
    detail = f"Of this phase's {units:,} units, {returned:,} were in an earlier one; {left_out:,} have not come back."
    status, metrics = "warn" if why else "pass", tuple(context.config.metrics)
    yield Health("returning_units", status, share, detail + advice, bears_on=metrics, holds_back=why)


def _by_kind(experiment: Experiment, log: Entries, before: Phase, date: dt.date) -> Array:
    """Shaped (kind of block, earlier arm, 2): the units that have come back, and the rest."""
    scheme, counts = before.scheme, np.zeros((len(before.scheme.kinds), len(before.arms), 2))
    if not (scheme.has_unequal_chances and scheme.block_column):
        by_arm = log.returns_by(date)
        counts[0] = [by_arm.get(arm, (0, 0)) for arm in range(len(before.arms))]
        return counts
    units = log.returners(date).withColumn("cluster_id", F.col("unit_id"))
    sources = tables_of_blocks(experiment.tables, scheme.block_column)
    blocks = read_blocks(sources, scheme.block_column, units, before.start, by_unit=True)
    named = join_ids(units, blocks, "cluster_id", "left").withColumn("at", index_in([*scheme.names], F.col("label")))
    kinds = list(scheme.names.values())
    for at, arm, is_back, count in named.groupBy("at", "earlier_arm", "is_back").count().collect():
        counts[0 if at is None else kinds[at], arm, int(not is_back)] += count
    return counts


def shares_back(counts: Array) -> Array:
    """Of each arm, if it had everyone's mix of the kinds of block that it is in. NaN for one with no units."""
    by_arm = counts.sum(axis=2)
    weights = by_arm.sum(axis=1, keepdims=True) * (by_arm > 0)
    with np.errstate(invalid="ignore"):
        return np.asarray((weights * counts[..., 0] / np.maximum(by_arm, 1)).sum(axis=0) / weights.sum(axis=0))


def p_value(counts: Array) -> float:
    """Of the Cochran-Mantel-Haenszel test that, within each kind of block, the arms have one share. The arms differ
    in their mix of those kinds."""
    counts = counts[counts.sum(axis=(1, 2)) > 1]
    by_arm, by_side, units = counts.sum(axis=2), counts.sum(axis=1), counts.sum(axis=(1, 2))
    shares = by_arm / units[:, None]
    expected = np.einsum("ka,ks->as", shares, by_side)
    if (seen := by_arm.any(axis=0)).sum() < 2 or expected[seen].min() < FEWEST_EXPECTED:
        return 1.0
    weights = by_side.prod(axis=1) / (units - 1)
    covariance = np.diag(weights @ shares) - shares.T * weights @ shares
    excess = counts[..., 0].sum(axis=0) - expected[:, 0]
    solved, _, rank, _ = np.linalg.lstsq(covariance, excess, rcond=1e-9)
    return float(special.chdtrc(rank, excess @ solved)) if rank else 1.0
