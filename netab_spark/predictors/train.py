"""`netab train`: features in Spark, the fit on a bounded sample, and predictions on the executors."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from netab_spark.errors import ConfigError
from netab_spark.extras import require_extra
from netab_spark.graph.memory import Array
from netab_spark.io.frames import join_ids, sampled, to_arrow
from netab_spark.outcomes.predictions import FORMAT_VERSION
from netab_spark.predictors.export import is_ours
from netab_spark.predictors.propagation import propagate, with_channels
from netab_spark.predictors.training_data import ARCHITECTURES
from netab_spark.progress import track

if TYPE_CHECKING:
    from netab_spark.experiment import Experiment
    from netab_spark.predictors.fit import Fitted

log = logging.getLogger(__name__)

MAX_SAMPLE_CELLS = 100_000_000


def train(experiment: Experiment, date: dt.date, *, force: bool = False) -> dict[str, Any]:
    require_extra("gnn", "training")
    from netab_spark.predictors.fit import deal_folds, fit

    experiment = experiment.on(date)
    config, store = experiment.config, experiment.store
    settings, target = config.network.train, experiment.tables["predictions"]
    if date < experiment.phase.first_scored:
        raise ConfigError(f"{date} is in the burn-in of phase {experiment.phase.number}, so there is nothing to fit")
    ours = is_ours(target, force=force)
    design, everyone, names = experiment.design, experiment.everyone, list(config.series)
    totals = experiment.totals(date)
    totals.check_alone()

    architecture, indexes = ARCHITECTURES[settings.model], range(len(names))
    shared = ["double(degree)", "log1p(degree)", "double(c)", *(f"x_{index}" for index in range(design.covariates))]
    pres = [f"pre{index}" for index in indexes if config.network.pre_days]
    if architecture.chebyshev:
        shared, pres = shared[:1], []
    units = store.cache(join_ids(everyone, totals.frame(), "unit_id", "left"))
    units = with_channels(units, design.levels, [*shared, *pres])
    common = design.levels + len(shared)
    units = propagate(
        units, experiment.tables["edges"], experiment.profile.ties, common + len(pres), architecture, store
    )
    # Each series sees the shared channels and its own pre-experiment value.
    layouts = [
        [
            [f"h{hop}_{j}" for j in (*range(common), *([common + index] if pres else []))]
            for hop in range(architecture.rounds + 1)
        ]
        for index in indexes
    ]
    inputs = ["level", "group", *dict.fromkeys(name for layout in layouts for hop in layout for name in hop)]

    eligible = units.where("NOT interior") if settings.units == "boundary" else units
    room = min(settings.max_units, MAX_SAMPLE_CELLS // (len(inputs) + len(names)))
    key = F.col("unit_id").cast("string")
    drawn = sampled(eligible, room / experiment.profile.units, settings.seed)
    outcomes = [f"y{index}" for index in indexes]
    sample = to_arrow(drawn.select(key.alias("key"), *inputs, *outcomes)).sort_by("key")
    level, group = (np.asarray(sample[name]).astype(int) for name in ("level", "group"))
    folds = deal_folds(level, group, (design.levels, experiment.groups), settings.seed)
    models = [
        fit(
            _hops(sample, layouts[index]), np.asarray(sample[f"y{index}"]), folds[level, group], design.levels, settings
        )
        for index in track(indexes, f"{config.experiment}: metrics trained")
    ]

    schema = f"unit_id {dict(units.dtypes)['unit_id']}, metric string, arm string, prediction double"
    predictions = units.select("unit_id", *inputs).mapInArrow(
        _predictor(models, layouts, folds, names, design.arms), schema
    )
    model = architecture.version + ("-boundary" if settings.units == "boundary" else "") + f"-seed{settings.seed}"
    rows = predictions.withColumns({"model": F.lit(model), "format_version": F.lit(FORMAT_VERSION)})
    target.write(rows, {"date": date}, keep_others=ours)
    log.info("%s: wrote %s", config.experiment, target.spec.place)
    return {
        "date": date,
        "model": model,
        "metrics": len(names),
        "units": experiment.profile.units,
        "trained_on": len(sample),
    }


def _hops(rows: pa.Table | pa.RecordBatch, layout: Sequence[Sequence[str]]) -> Array:
    return np.array([[np.asarray(rows[name]) for name in hop] for hop in layout], dtype=float).transpose(2, 0, 1)


def _predictor(
    models: Sequence[Fitted],
    layouts: Sequence[Sequence[Sequence[str]]],
    folds: Array,
    names: Sequence[str],
    arms: Sequence[str],
) -> Callable[[Any], Iterator[pa.RecordBatch]]:
    def predict(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            fold = folds[np.asarray(batch["level"]), np.asarray(batch["group"])]
            for name, model, layout in zip(names, models, layouts, strict=True):
                for arm, values in zip(arms, model.predict(_hops(batch, layout), fold, len(arms)).T, strict=True):
                    labels = [pa.repeat(text, len(values)) for text in (name, arm)]
                    yield pa.record_batch(
                        [batch["unit_id"], *labels, pa.array(values)], ["unit_id", "metric", "arm", "prediction"]
                    )

    return predict
