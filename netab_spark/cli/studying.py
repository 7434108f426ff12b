"""`simulate`, `power` and `aa`."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from netab_spark.cli.output import emit
from netab_spark.cli.scoring import estimator_overrides
from netab_spark.config.load import anchor, load_config
from netab_spark.config.model import Training
from netab_spark.config.tables import TableSpecs
from netab_spark.graph.collect import collect_graph
from netab_spark.graph.memory import MemoryGraph
from netab_spark.inference.registry import load_estimators
from netab_spark.io.frames import spark_errors
from netab_spark.io.sources.find import Tables
from netab_spark.scorecard.jobs import open_experiment
from netab_spark.spark.session import get_session
from netab_spark.studies import planning
from netab_spark.studies import simulate as study
from netab_spark.studies.history import Past
from netab_spark.studies.models import OutcomeModel, check_model
from netab_spark.studies.planted import Planted
from netab_spark.studies.stand_in import StandIns
from netab_spark.studies.training import why_untrained

DEFAULT_SHARES = (0.1, 0.3, 0.5)
DEFAULT_REPS, TRAINED_REPS = 1000, 100


def read_graph(edges: str, clusters: str) -> MemoryGraph:
    specs = TableSpecs.model_validate({"edges": anchor(edges, Path.cwd()), "clusters": anchor(clusters, Path.cwd())})
    with spark_errors():
        return collect_graph(Tables(get_session(), specs), "a simulation").graph


def simulate(arguments: Namespace) -> None:
    names = [name for given in arguments.estimators or ["dim,hajek,cae,mii,amii_reg"] for name in given.split(",")]
    estimators = load_estimators(names)
    check_model(arguments.model)
    graph = read_graph(arguments.edges, arguments.clusters)
    rows = study.simulate(
        graph,
        estimators,
        OutcomeModel(graph, arguments.model, arguments.r2),
        shares=arguments.p,
        reps=arguments.reps or DEFAULT_REPS,
        hops=arguments.hops,
        seed=arguments.seed,
        training=Training(model=arguments.predictor, units=arguments.train_on),
    )
    emit(rows, arguments.format)


def _redraw(arguments: Namespace) -> planning.Redrawn:
    shares, daily = arguments.p or DEFAULT_SHARES, arguments.command == "aa"
    with open_experiment(load_config(arguments.config, overrides=estimator_overrides(arguments))) as experiment:
        past = Past(experiment, arguments.days, arguments.sample, daily=daily)
        history = StandIns.of(past, arguments.edges_formed).latest(arguments.seed)
    planted = Planted(arguments.direct, arguments.spillover, arguments.share_of, arguments.shape)
    reps = arguments.reps or (DEFAULT_REPS if why_untrained(history) else TRAINED_REPS)
    return planning.redraw(history, shares, reps, arguments.seed, daily=daily, planted=planted)


def power(arguments: Namespace) -> None:
    emit(_redraw(arguments).detectable_effects(arguments.power), arguments.format)


def aa(arguments: Namespace) -> None:
    emit(_redraw(arguments).false_alarms(), arguments.format)
