"""`schema`, `init`, `cluster`, `assign`, `train` and `demo`."""

from __future__ import annotations

import logging
from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING

from netab_spark.cli.output import emit
from netab_spark.config import json_schema
from netab_spark.config.load import anchor, load_config
from netab_spark.scorecard.jobs import open_experiment

if TYPE_CHECKING:
    from netab_spark.clustering.cluster import Options
    from netab_spark.experiment import Experiment

log = logging.getLogger(__name__)


def schema(arguments: Namespace) -> None:
    print(json_schema.installed(), end="")


def init(arguments: Namespace) -> None:
    from netab_spark.init.propose import TABLES, name_facts, write_first_config

    given = {name: place for name in TABLES if (place := getattr(arguments, name))}
    given |= {"outcomes": arguments.outcomes[0], **name_facts([*arguments.outcomes[1:], *arguments.facts])}
    emit(
        write_first_config(Path(arguments.config), given, arguments.start_date, arguments.randomized_by),
        arguments.format,
    )


def clustering_options(arguments: Namespace, experiment: Experiment) -> Options:
    from netab_spark.clustering.cluster import Options

    given = {
        field.name: value for field in fields(Options) if (value := getattr(arguments, field.name, None)) is not None
    }
    folder = anchor(arguments.checkpoint_dir, Path.cwd()) if arguments.checkpoint_dir else experiment.store.folder
    return replace(Options(**given), checkpoint_dir=folder)


def cluster(arguments: Namespace) -> None:
    from netab_spark.clustering.cluster import write_clusters
    from netab_spark.clustering.quality import quality

    config = load_config(arguments.config)
    with open_experiment(config, writable=True) as experiment:
        options = clustering_options(arguments, experiment)
        write_clusters(experiment.tables, options, weight=config.network.edge_weight, force=arguments.force)
        experiment.tables.forget("clusters")
        summary = quality(experiment)
    log.info("other clusters may give far narrower intervals; `netab design` compares them on your own outcomes")
    as_lines = [{"measure": name, "value": value} for name, value in summary.items()]
    emit(as_lines if arguments.format == "table" else [summary], arguments.format)


def assign(arguments: Namespace) -> None:
    from netab_spark.clustering.assign import write_assignments

    with open_experiment(load_config(arguments.config)) as experiment:
        emit(write_assignments(experiment.config, experiment.tables, force=arguments.force), arguments.format)


def train(arguments: Namespace) -> None:
    from netab_spark.predictors.train import train as train_and_write

    given = {"model": arguments.model, "units": arguments.train_on, "seed": arguments.seed}
    overrides = [f"network.train.{key}={value}" for key, value in given.items() if value is not None]
    with open_experiment(load_config(arguments.config, overrides=overrides), writable=True) as experiment:
        emit([train_and_write(experiment, arguments.date, force=arguments.force)], arguments.format)


def demo(arguments: Namespace) -> None:
    from netab_spark.cli.scorecards import print_brief
    from netab_spark.demo.flow import run_demo
    from netab_spark.report.summary import summaries_of
    from netab_spark.results.shown import percent

    card, truth = run_demo(Path(arguments.folder), units=arguments.units, days=arguments.days, seed=arguments.seed)
    if arguments.format != "table":
        rows = [
            row | {"true_effect": truth[row["metric"]][0] if row["segment"] == "all" else None} for row in card.rows
        ]
        emit(rows, arguments.format)
        return
    print_brief(summaries_of(card)[0], {metric: percent(lift) for metric, (_, lift) in truth.items()})
