"""Whether another running experiment of the layer has some of the same units."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing

from pyspark.sql import DataFrame

from netab_spark.cache.entries import AsJson
from netab_spark.cache.keys import cached
from netab_spark.cache.location import open_store
from netab_spark.cache.store import Store
from netab_spark.config.model import Config
from netab_spark.errors import NetabError, first_line
from netab_spark.experiment import Experiment
from netab_spark.graph.profile import Profile
from netab_spark.io.frames import join_ids, spark_errors
from netab_spark.io.sources.find import Tables
from netab_spark.table_checks.context import WithTables
from netab_spark.units.assignments import ClusterArms
from netab_spark.validation.contracts import Health

NAME = "layer_overlap"
Arms = tuple[Profile, ClusterArms]


def check(context: WithTables) -> Iterator[Health]:
    experiment, layer = context.inputs.experiment, context.config.layer
    for other in (each for each in experiment.layer_mates if layer and each.is_due(context.analysis.date)):
        try:
            with spark_errors():
                shared = _shared_with(experiment, other, context)
        except NetabError as error:
            detail = f"{other.experiment} is in the same layer, and cannot be compared: {first_line(error)}"
            yield Health(NAME, "warn", None, detail)
            continue
        drawers = "units" if experiment.config.units_draw else "clusters"
        if not shared:
            yield Health(NAME, "pass", 0, f"It shares no {drawers} with {other.experiment}.")
            continue
        detail = (
            f"{shared:,} {drawers} have an arm in {other.experiment} too, which is in the same layer. "
            "Give the two slices that do not overlap, and assign one again; or put them in different layers."
        )
        yield Health(NAME, "fail", shared, detail)


def _shared_with(own: Experiment, config: Config, context: WithTables) -> int:
    """By their units, since they may not have the same clusters."""
    spark = own.tables.spark
    with closing(open_store(config, spark, writable=False)) as store:
        tables = Tables(spark, config.tables, by_unit=config.by_unit)
        other = Experiment(config, tables, store, config.timeline[0]).on(context.analysis.date)
        pairs = (own.profile, own.arms), (other.profile, other.arms)
        return int(cached(own.store, f"{own.slot}/overlap-{config.key}", AsJson, _count, *pairs, version=1))


def _count(_: Store, own: Arms, other: Arms) -> int:
    return join_ids(_assigned(*own), _assigned(*other), "unit_id", "semi").select("cluster_id").distinct().count()


def _assigned(profile: Profile, arms: ClusterArms) -> DataFrame:
    return profile.frame.join(arms.frame.where(f"level < {arms.arms}"), "cluster_id", "semi")
