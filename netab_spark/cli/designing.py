"""`design`."""

from __future__ import annotations

import logging
from argparse import Namespace
from pathlib import Path

from netab_spark.cli.output import emit
from netab_spark.cli.preparing import clustering_options
from netab_spark.clustering.job import Options, write_clusters
from netab_spark.config.load import load_config
from netab_spark.config.model import Config
from netab_spark.errors import ConfigError, InputError
from netab_spark.report.designs import plot
from netab_spark.report.files import save
from netab_spark.scorecard.jobs import open_experiment
from netab_spark.studies.candidates import Candidates
from netab_spark.studies.cell import Row
from netab_spark.studies.design import Judged, advice, judge, recommend
from netab_spark.studies.history import History

log = logging.getLogger(__name__)

PERCENTS = ("friends_within", "noise", "bias", "coverage", "error", "detectable_effect")


def design(arguments: Namespace) -> None:
    config = load_config(arguments.config)
    if not any(metric.decides for metric in config.metrics.values()):
        raise ConfigError("metrics: none decides, so there is nothing to choose a design for")

    def judged(name: str, history: History) -> Judged:
        log.info("judging %s", name)
        return judge(name, history, _chances(config, arguments.p), arguments.reps, arguments.seed)

    with open_experiment(config) as experiment:
        if arguments.write:
            experiment.tables["clusters"].check_writable(force=arguments.force)
        tried = Candidates(experiment, clustering_options(arguments, experiment), arguments.days, arguments.sample)
        singles, given = tried.by_unit(), tried.current()
        current = judged("current", given) if given else None
        found = {
            _flags(options): (options, judged(_flags(options), each)) for options, each in tried.clusterings(singles)
        }
        by_unit, clusterings = judged("by unit", singles), [each for _, each in found.values()]
        best, every = recommend(clusterings, current), [*filter(None, [current]), *clusterings, by_unit]

        _show(every, best, advice(best, by_unit, every, arguments.effect), arguments)
        if arguments.write and best is None:
            raise InputError("clusters: there is no design to write")
        if arguments.write and best and best is not current:
            write_clusters(
                experiment.tables, found[best.name][0], weight=config.network.edge_weight, force=arguments.force
            )
            log.info("wrote %s; next, run `netab assign`", experiment.tables["clusters"].spec.place)


def _flags(options: Options) -> str:
    return f"--resolution {options.resolution:g} --max-size {options.max_size}"


def _chances(config: Config, p: float | None) -> tuple[float, float]:
    """Of the control and the smallest other arm, in the last phase."""
    control, *others = config.timeline[-1].arms.values()
    return (1 - p, p) if p else (control, min(others))


def _show(every: list[Judged], best: Judged | None, lines: list[str], arguments: Namespace) -> None:
    path = Path(arguments.plot or Path(arguments.config).with_suffix(".design.svg"))
    rows: list[Row] = [row | {"recommended": each is best} for each in every for row in each.rows()]
    if arguments.format in ("table", "markdown"):
        rows = [
            {"design": "* " * row["recommended"] + row["design"], "clusters": row["clusters"], "metric": row["metric"]}
            | {name: "" if row[name] is None else f"{row[name]:.1%}" for name in PERCENTS}
            for row in rows
        ]
    emit(rows, arguments.format)
    for line in lines:
        (print if arguments.format == "table" else log.info)("".join(filter(str.isprintable, line)))
    save(path, plot(every, best).svg.decode())
    log.info("wrote the plot to %s", path)
