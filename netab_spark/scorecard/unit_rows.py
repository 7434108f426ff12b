"""The rows that estimators' terms are evaluated on: one for each unit, then one for each unit and series."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from pyspark.sql import DataFrame

from netab_spark.graph.exposure import Exposure
from netab_spark.inference.baseline import Parameters, formulas, unit_formulas
from netab_spark.inference.unit import Design, Unit
from netab_spark.tables.frames import join_ids
from netab_spark.tables.heap import hashed


def unit_sql(exposure: Exposure, design: Design) -> list[str]:
    """The columns of `Unit` that no metric changes, as doubles, from those of the exposure."""
    arms = range(len(design.arms))
    chance = _by_level([f"{p!r}D" for p in design.chances], "1D")
    deepest = _by_level([str(exposure.census(0, arm).get("deepest", 0)) for arm in arms], "0")
    shares = []
    for hop in range(1, design.hops + 1):
        in_arms = [f"share{hop}_{arm}" for arm in arms]
        shares += [*in_arms, f"if(degree > 0, 1D, 0D) - ({' + '.join(in_arms)}) AS share{hop}_{len(arms)}"]
    return [
        *(f"double({name}) AS {name}" for name in ("degree", "c", "interior", "clean", "clean_in_cluster", "inside")),
        "double(level) AS arm",
        f"if(clean, power({chance}, -c), 0D) AS weight",
        f"if(clean, power({chance}, {deepest} - c), 0D) AS relative_weight",
        *shares,
        *(f"x_{index}" for index in range(design.covariates)),
    ]


def with_metrics(units: DataFrame, exposure: Exposure, totals: DataFrame, predictions: DataFrame | None) -> DataFrame:
    """Joins the totals and the predictions to the exposure's units. Ids outside the population have no `segment`."""
    if predictions is not None:
        units = join_ids(hashed(units, exposure.rows, exposure.reach_size), predictions, "unit_id", "left")
    return join_ids(hashed(units, exposure.rows, exposure.reach_size), totals, "unit_id", "full")


def by_series(units: DataFrame, unit: Unit, baselines: Sequence[Parameters]) -> DataFrame:
    """Repeats each unit for each series, numbered in `slice`, and adds the columns of `Unit` that depend on it."""
    series, arms, present = range(len(baselines)), range(len(unit.chances)), set(units.columns)
    vectors = {name: [f"coalesce({name}{i}, 0D)" for i in series] for name in ("y", "pre") if f"{name}0" in present}
    vectors |= {f"f_{arm}": [f"f{index}_{arm}" for index in series] for arm in arms if "f0_0" in present}
    per_unit = {f"all_{name}": _array(values) for name, values in vectors.items()}
    rows = with_sql(units, per_unit | {name: term.sql for name, term in unit_formulas(unit).items()})
    rows = rows.selectExpr("*", f"explode({_array([str(index) for index in series])}) AS slice")

    picked = {name: f"all_{name}[slice]" for name in vectors}
    picked |= {name: _array([f"{each[name]!r}D" for each in baselines]) + "[slice]" for name in baselines[0]}
    rows = with_sql(rows, picked)
    for name, formula in formulas(unit).items():
        rows = with_sql(rows, {name: formula.sql})
    return with_sql(rows, {"f_own": _by_level([f"f_{arm}" for arm in arms], "0D")}) if "f_0" in vectors else rows


def with_sql(frame: DataFrame, columns: Mapping[str, str]) -> DataFrame:
    return frame.selectExpr("*", *(f"{sql} AS {name}" for name, sql in columns.items()))


def _array(values: Sequence[str]) -> str:
    return f"array({', '.join(values)})"


def _by_level(values: Sequence[str], otherwise: str) -> str:
    cases = " ".join(f"WHEN {level} THEN {value}" for level, value in enumerate(values))
    return f"CASE level {cases} ELSE {otherwise} END"
