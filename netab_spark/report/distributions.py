"""Interior against boundary units, as cumulative distributions."""

from __future__ import annotations

import datetime as dt

from pyspark.sql import functions as F

from netab_spark.experiment import Experiment
from netab_spark.io.frames import join_ids

Histograms = dict[str, dict[float, int]]
"""For `interior` and `boundary`, the number of units at each value."""
KINDS = {"interior": True, "boundary": False}


def of_degree(experiment: Experiment) -> Histograms:
    return {
        kind: {float(d): n for d, n in experiment.profile.degrees(interior=flag).items()}
        for kind, flag in KINDS.items()
    }


def of_series(experiment: Experiment, date: dt.date) -> dict[str, Histograms]:
    """In the control arm, in bins 2% wide, so that only the bins reach the driver."""
    names, everyone = list(experiment.config.series), experiment.everyone
    totals = experiment.totals(date)
    values = F.array(*(f"y{index}" for index in range(len(names))))
    bins = (
        join_ids(everyone.where("level = 0"), totals.frame("y"), "unit_id", "left")
        .select("interior", F.posexplode(values))
        .where("NOT isnan(col * 0D)")
        .groupBy("pos", "interior", F.signum("col"), F.expr("floor(ln(abs(col)) * 50)"))
        .agg(F.max("col").alias("top"), F.count("*").alias("units"))
        .collect()
    )
    found: dict[str, Histograms] = {name: {kind: {} for kind in KINDS} for name in names}
    for row in bins:
        found[names[row.pos]]["interior" if row.interior else "boundary"][row.top] = row.units
    return found
