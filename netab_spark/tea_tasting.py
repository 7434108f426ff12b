"""netab's estimators as a tea-tasting metric (extra `tea-tasting`)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from tea_tasting import get_config
from tea_tasting.metrics import MetricBase

from netab_spark.config.load import arm_name, load_config
from netab_spark.config.model import Config
from netab_spark.config.one_look import load_for_one_look
from netab_spark.errors import ConfigError, InputError
from netab_spark.io.frames import quote
from netab_spark.io.in_memory import MemoryTable, as_texts, is_spark
from netab_spark.results.schema import Scorecard
from netab_spark.scorecard.from_frames import score_frames
from netab_spark.scorecard.from_tables import score
from netab_spark.scorecard.jobs import open_experiment
from netab_spark.units.from_frame import is_usable

__all__ = ["NetworkMean", "NetworkMeanResult"]

_DAY = "2000-01-01"
"""tea-tasting's data has no dates, so it is scored as an experiment of one day."""


class NetworkMeanResult(NamedTuple):
    """Named as tea-tasting's `MeanResult`. As there, what cannot be computed is NaN; `reason` says why."""

    control: float
    treatment: float
    effect_size: float
    effect_size_ci_lower: float
    effect_size_ci_upper: float
    rel_effect_size: float
    rel_effect_size_ci_lower: float
    rel_effect_size_ci_upper: float
    pvalue: float
    reason: str | None
    failed_checks: str
    """The details of the health checks that failed; if any did, the intervals and the p-value are NaN."""


_COLUMNS = "control_mean arm_mean effect ci_lower ci_upper rel_effect rel_ci_lower rel_ci_upper"


class _NoPValue(float):
    """A NaN that sorts as 1. A plain NaN would upset the order in which tea-tasting corrects the other metrics."""

    def __neg__(self) -> float:
        return -1.0

    def __lt__(self, other: float) -> bool:
        return False

    def __gt__(self, other: float) -> bool:
        return True


class NetworkMean(MetricBase[NetworkMeanResult]):
    """The effect on the mean of `value`, from a frame with one row for every assigned unit. Unless that is Spark's, it
    is scored in memory.

    `arms` gives each variant's chance. In `predictions`, `metric` is `value` and `arm` is the variant.
    `confidence_level` and `alternative` default to tea-tasting's global config.
    """

    def __init__(
        self,
        value: str,
        *,
        edges: Any,
        clusters: Any,
        arms: Mapping[Any, float],
        estimator: str = "amii_reg",
        predictions: Any = None,
        covariates: Any = None,
        unit: str = "unit_id",
        hops: int = 1,
        confidence_level: float | None = None,
        alternative: Literal["two-sided", "greater", "less"] | None = None,
    ) -> None:
        self.value, self.arms, self.estimator, self.unit = value, dict(arms), estimator, unit
        self.edges, self.clusters, self.predictions, self.covariates = (edges, clusters, predictions, covariates)
        self.hops = hops
        self.confidence_level: Any = get_config("confidence_level") if confidence_level is None else confidence_level
        self.alternative = alternative or get_config("alternative")
        if self.alternative not in ("two-sided", "greater", "less"):
            raise ConfigError(f"alternative: {self.alternative!r} is not two-sided, greater or less")

    def analyze(self, data: Any, control: object, treatment: object, variant: str) -> NetworkMeanResult:
        if missing := [arm for arm in (control, treatment) if arm not in self.arms]:
            raise ConfigError(f"arms: the chance of variant {missing[0]!r} is not given")
        config = load_config(
            {
                "experiment": "tea_tasting",
                "start_date": _DAY,
                "control": arm_name(control),
                "arms": self.arms,
                "metrics": {self.value: {"column": "value"}},
                "network": {"estimators": [self.estimator], "hops": self.hops},
                "decision": {"alpha": (1 - self.confidence_level) * (1 if self.alternative == "two-sided" else 2)},
            }
        )
        card = self._in_spark(config, data, variant) if is_spark(data) else self._in_memory(config, data, variant)
        row = next(row for row in card.rows if row["arm"] == arm_name(treatment))
        return self._result(row, " ".join(check["detail"] for check in card.health if check["status"] == "fail"))

    def _require_rows(self, in_listed_clusters: float, in_others: float) -> None:
        """Both count units that have no row. A cluster that has none may have drawn no arm, if the chances allow."""
        if missing := in_listed_clusters + in_others * (sum(self.arms.values()) > 1 - 1e-9):
            raise InputError(
                f"data: {missing:,.0f} assigned units of `clusters` have no row. Give each a row, with 0 if it "
                "did nothing. For a subgroup, use `segments` in netab's own config, which keeps the whole graph."
            )

    def _in_spark(self, config: Config, data: DataFrame, variant: str) -> Scorecard:
        unit, arm, value = (F.col(quote(name)) for name in (self.unit, variant, self.value))
        tables = {
            name: frame
            for name in ("edges", "clusters", "predictions", "covariates")
            if (frame := getattr(self, name)) is not None
        }
        tables["assignments"] = data.select(unit.alias("unit_id"), arm.alias("arm"))
        tables["outcomes"] = data.select(unit.alias("unit_id"), F.expr(f"DATE '{_DAY}' AS date"), value.alias("value"))
        with open_experiment(config, data.sparkSession, given=tables) as experiment:
            card = score(experiment, config.start_date)
            without_arm = experiment.everyone.where(f"level = {len(self.arms)}")
            absent = without_arm.count() if experiment.arms.share_assigned < 1 else 0
        unlisted = next(check["value"] for check in card.health if check["check"] == "assignments.unlisted_units")
        self._require_rows(unlisted, absent)
        return card

    def _in_memory(self, config: Config, data: Any, variant: str) -> Scorecard:
        rows, members = MemoryTable.of("data", data), MemoryTable.of("clusters", self.clusters)
        listed = pa.table({"unit_id": rows.ids(self.unit), "arm": rows.raw(variant), "value": rows.raw(self.value)})
        units = pa.table({name: members.ids(name) for name in ("unit_id", "cluster_id")})
        if len(units.drop_null()) < len(units):
            raise InputError("clusters: some rows have a blank `unit_id` or `cluster_id`")
        units = _one_row_each("clusters", units, units).join(_one_row_each("data", listed, units), "unit_id")
        lacks_row = pc.invert(pc.is_in(units["unit_id"], listed["unit_id"]))
        is_listed = pc.is_in(units["cluster_id"], units["cluster_id"].filter(pc.invert(lacks_row)))
        self._require_rows(*(len(units.filter(pc.and_(lacks_row, each))) for each in (is_listed, pc.invert(is_listed))))

        covariates = [] if self.covariates is None else [_one_row_each("covariates", self._covariates(), units)]
        for more in (*covariates, *(_one_row_each("predictions", each, units) for each in self._predictions(config))):
            units = units.join(more, "unit_id")
        names = [name for table in covariates for name in table.column_names if name != "unit_id"]
        network = config.network.model_copy(update={"covariates": names})
        return score_frames(load_for_one_look(config.model_copy(update={"network": network})), units, self.edges)[1]

    def _covariates(self) -> pa.Table:
        """Its numbers, and its texts that are not like ids. Each is renamed, so that none meets one of netab's."""
        table = MemoryTable.of("covariates", self.covariates)
        names = [name for name in table.names if name.strip().lower() != "unit_id"]
        usable = {f"covariates.{name}": table.raw(name) for name in names if is_usable(table, name)}
        return pa.table({"unit_id": table.ids("unit_id"), **usable})

    def _predictions(self, config: Config) -> Iterator[pa.Table]:
        """A table for each arm."""
        if self.predictions is None:
            return
        table = MemoryTable.of("predictions", self.predictions)
        for arm in config.timeline[0].arms:
            own = pc.and_(
                pc.equal(table.texts("metric"), self.value), pc.is_in(table.texts("arm"), as_texts(pa.array([arm])))
            )
            yield pa.table({"unit_id": table.ids("unit_id"), f"f_{self.value}_{arm}": table.raw("prediction")}).filter(
                own
            )

    def _result(self, row: dict[str, Any], failed: str) -> NetworkMeanResult:
        if failed:
            row = row | dict.fromkeys(("ci_lower", "ci_upper", "rel_ci_lower", "rel_ci_upper", "p_value"))
            row["reason"] = "withheld: a health check failed"
        elif row["p_value"] is not None and self.alternative != "two-sided":
            sign, open_end = (1, "ci_upper") if self.alternative == "greater" else (-1, "ci_lower")
            row = row | {key: sign * math.inf for key in (open_end, f"rel_{open_end}") if row[key] is not None}
            row["p_value"] = row["p_value"] / 2 if sign * row["effect"] > 0 else 1 - row["p_value"] / 2
        numbers = [math.nan if row[name] is None else row[name] for name in _COLUMNS.split()]
        p_value = _NoPValue("nan") if row["p_value"] is None else row["p_value"]
        return NetworkMeanResult._make([*numbers, p_value, row["reason"], failed])


def _one_row_each(name: str, table: pa.Table, units: pa.Table) -> pa.Table:
    """Identical rows count once."""
    table = table.group_by(table.column_names).aggregate([])
    if pc.count_distinct(table["unit_id"], mode="all").as_py() < len(table):
        raise InputError(f"{name}: some units have two different rows")
    if not pc.any(pc.is_in(table["unit_id"], units["unit_id"])).as_py():
        raise InputError(f"{name}: no row is about a unit of `clusters`; do the ids match?")
    return table
