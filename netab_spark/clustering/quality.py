"""A summary of a clustering, to help choose the resolution."""

from __future__ import annotations

from typing import Any

from pyspark.sql import functions as F

from netab_spark.experiment import Experiment
from netab_spark.io.frames import summarize
from netab_spark.units.covariates import Chosen, read_covariates


def quality(experiment: Experiment) -> dict[str, Any]:
    profile = experiment.profile
    sizes = summarize(
        profile.frame.groupBy("cluster_id").agg(F.count("*").alias("size"), F.expr("count_if(interior) AS interior")),
        clusters=F.count("*"),
        clusters_with_interior=F.expr("count_if(interior > 0)"),
        smallest=F.min("size"),
        median=F.median("size"),
        largest=F.max("size"),
    )
    degrees = {"interior": profile.degrees(interior=True), "boundary": profile.degrees(interior=False)}
    summary = {"units": profile.units, **sizes}
    summary["edges_within"] = profile.share_within
    summary["interior_share"] = sum(degrees["interior"].values()) / profile.units
    for kind, counts in degrees.items():
        summary[f"{kind}_mean_degree"] = (
            sum(d * n for d, n in counts.items()) / sum(counts.values()) if counts else None
        )

    if "covariates" in experiment.tables:
        units = profile.frame.select("unit_id", "interior")
        chosen = Chosen(experiment.config.network.covariates, experiment.config.segments)
        covariates = read_covariates(experiment.tables["covariates"], chosen, units, experiment.store)
        gap = "try_divide(avg(if(interior, {0}, NULL)) - avg(if(interior, NULL, {0})), stddev_pop({0}))"
        gaps = {f"interior_gap:{name}": gap.format(f"x_{index}") for index, name in enumerate(covariates.features)}
        if gaps:
            summary |= dict(zip(gaps, covariates.frame.selectExpr(*gaps.values()).collect()[0], strict=True))
    return summary
