"""`design`."""

from __future__ import annotations

import logging
from argparse import Namespace
from pathlib import Path

from netab_spark.cli.output import emit, print_text
from netab_spark.cli.preparing import clustering_options
from netab_spark.clustering.cluster import write_clusters
from netab_spark.config.load import load_config
from netab_spark.config.model import Config
from netab_spark.errors import ConfigError, InputError
from netab_spark.report.designs import plot
from netab_spark.report.templates import save
from netab_spark.scorecard.jobs import open_experiment
from netab_spark.studies.candidates import Candidates
from netab_spark.studies.cell import Row
from netab_spark.studies.design import advice, on_saturations
from netab_spark.studies.selection import Selection, select

log = logging.getLogger(__name__)

PERCENTS = ("noise", "bias", "coverage", "error", "detectable_effect")


def design(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    if not any(metric.decides for metric in config.metrics.values()):
        raise ConfigError("metrics: none decides, so there is nothing to choose a design for")

    with open_experiment(config) as experiment:
        if arguments.write:
            experiment.tables["clusters"].check_writable(force=arguments.force)
        candidates = Candidates(
            experiment,
            clustering_options(arguments, experiment),
            days=arguments.days,
            sample=arguments.sample,
            edges_formed=arguments.edges_formed,
            seed=arguments.seed,
        )
        found = select(candidates, _chances(config, arguments.p), arguments.reps, arguments.seed)
        _show(found, arguments)
        if arguments.write and found.winner is None:
            raise InputError("clusters: there is no design to write")
        if arguments.write and found.winner and (options := found.winner.options):
            if config.blocks:
                raise ConfigError(
                    "--write: new clusters would have no blocks, so nothing was written. Run `netab cluster` with the "
                    "options above into another table, and give each of its clusters a block"
                )
            write_clusters(experiment.tables, options, weight=config.network.edge_weight, force=arguments.force)
            log.info("wrote %s; next, run `netab assign`", experiment.tables["clusters"].spec.place)


def _chances(config: Config, p: float | None) -> tuple[float, float]:
    """Of the control and the smallest other arm, in the last phase."""
    control, *others = config.timeline[-1].scheme.in_slice.values()
    return (1 - p, p) if p else (control, min(others))


def _show(found: Selection, arguments: Namespace) -> None:
    every, best = [*found.clusterings, found.by_unit, *(found.saturations or ())[:1]], found.best
    path = Path(arguments.plot or Path(arguments.config).with_suffix(".design.svg"))
    rows: list[Row] = [row | {"recommended": each is best} for each in every for row in each.rows()]
    if arguments.format in ("table", "markdown"):
        rows = [
            {"design": "* " * row["recommended"] + row["design"], "clusters": row["clusters"], "metric": row["metric"]}
            | {name.replace("_", " "): "" if row[name] is None else f"{row[name]:.1%}" for name in PERCENTS}
            for row in rows
        ]
    emit(rows, arguments.format)
    of_saturations = [on_saturations(*found.saturations)] if found.saturations else []
    for line in [*advice(best, found.by_unit, every, arguments.effect), *of_saturations, *found.caveats]:
        (print_text if arguments.format == "table" else log.info)("".join(filter(str.isprintable, line)))
    save(path, plot(every, best).svg.decode())
    log.info("wrote the plot to %s", path)
