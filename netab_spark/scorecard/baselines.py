"""Each series' baseline, fitted on a bounded sample of the units and then stored."""

from __future__ import annotations

import datetime as dt

import numpy as np

from netab_spark.experiment import Experiment
from netab_spark.inference.baseline import SAMPLE, Parameters, fit_baseline, fitting_day
from netab_spark.inference.terms import Array
from netab_spark.inference.unit import Unit
from netab_spark.outcomes.totals import Totals, totals_fingerprint, totals_for_one_use
from netab_spark.tables.fingerprint import digest
from netab_spark.tables.frames import join_ids, sampled, to_arrow
from netab_spark.version import VERSION


def get_baselines(experiment: Experiment, unit: Unit, totals: Totals) -> list[Parameters]:
    exposure, store, first = experiment.exposure, experiment.store, totals.rows.first_scored
    date = first + dt.timedelta(fitting_day((totals.date - first).days + 1) - 1)
    inputs = (exposure.stored.fingerprint, totals_fingerprint(totals.rows, date))

    def fit() -> Array:
        early = totals if date == totals.date else totals_for_one_use(totals.rows, date, exposure.everyone, store)
        fitted = _fit_on_sample(experiment, unit, early)
        return np.array([tuple(each.values()) for each in fitted], dtype=[(name, float) for name in fitted[0]])

    table = store.array(f"{experiment.slot}/baselines", digest(VERSION, inputs) if all(inputs) else None, fit)
    return [dict(zip(table.dtype.names or (), row, strict=True)) for row in table.tolist()]


def _fit_on_sample(experiment: Experiment, unit: Unit, totals: Totals) -> list[Parameters]:
    share, series = SAMPLE / experiment.profile.units, range(len(totals.rows.series))
    traits = ["degree", "inside", "interior", *(term.sql for term in unit.covariates)]
    metrics = ["y"] if unit.pre is None else ["y", "pre"]
    units = join_ids(sampled(experiment.exposure.everyone, share), sampled(totals.frame, share), "unit_id", "left")
    sample = to_arrow(
        units.selectExpr(
            f"`group` * {experiment.design.levels} + level AS cell",
            *(f"double({name}) AS {name}" for name in traits),
            *(f"coalesce({name}{index}, 0D) AS {name}{index}" for name in metrics for index in series),
        )
    )
    shared = {name: np.asarray(sample[name]) for name in traits}
    own = ({name: np.asarray(sample[f"{name}{index}"]) for name in metrics} for index in series)
    with np.errstate(all="ignore"):
        return [fit_baseline(unit, shared | columns, np.asarray(sample["cell"])) for columns in own]
