"""`simulate`, `power` and `aa`."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

from netab_spark.cli.output import emit
from netab_spark.cli.planning_tables import FALSE_ALARMS, POWER, emit_launches, emit_study
from netab_spark.cli.scoring import estimator_overrides
from netab_spark.config.load import anchor, load_config
from netab_spark.config.model import Training
from netab_spark.config.tables import TableSpecs
from netab_spark.errors import ConfigError
from netab_spark.graph.collect import collect_graph
from netab_spark.graph.memory import MemoryGraph
from netab_spark.inference.registry import load_estimators
from netab_spark.io.frames import spark_errors
from netab_spark.io.sources.find import Tables
from netab_spark.scorecard.jobs import open_experiment
from netab_spark.spark.session import get_session
from netab_spark.studies import planning
from netab_spark.studies import simulate as study
from netab_spark.studies.history import History, Past
from netab_spark.studies.models import OutcomeModel, check_model
from netab_spark.studies.planted import Planted
from netab_spark.studies.stand_in import StandIns
from netab_spark.studies.training import why_untrained

DEFAULT_SHARES = (0.1, 0.3, 0.5)
DEFAULT_REPS, TRAINED_REPS = 1000, 100
TREND_REPS = 30
"""On half the days, to see how the noise shrinks with time."""
USUAL_LIFT = 0.05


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


def _study(arguments: Namespace) -> tuple[History, partial[planning.Redrawn], int]:
    """The stand-in experiment, the function that draws on one, and the number of draws."""
    daily = arguments.command == "aa"
    with open_experiment(load_config(arguments.config, overrides=estimator_overrides(arguments))) as experiment:
        scheme = experiment.config.timeline[-1].scheme
        if scheme.is_two_stage and arguments.p:
            raise ConfigError("--p: the `saturations` give the treated share; change those")
        past = Past(experiment, arguments.days, arguments.sample, daily=daily)
        history = StandIns.of(past, arguments.edges_formed).latest(arguments.seed)
    own_control, *others = (round(chance, 6) for chance in scheme.in_slice.values())
    shares, control = (
        (arguments.p or DEFAULT_SHARES, None) if arguments.p or scheme.is_independent else ([min(others)], own_control)
    )
    planted = _planted(arguments)
    reps = arguments.reps or (DEFAULT_REPS if why_untrained(history) else TRAINED_REPS)
    redraw = partial(planning.redraw, shares=shares, control=control, seed=arguments.seed, daily=daily, planted=planted)
    return history, redraw, reps


def _planted(arguments: Namespace) -> Planted:
    return Planted(arguments.direct, arguments.spillover, arguments.share_of, arguments.shape)


def power(arguments: Namespace) -> None:
    history, redraw, reps = _study(arguments)
    found, half = redraw(history, reps=reps), len(history.looks) // 2
    early = replace(history.scored_by(found.primary), looks=history.looks[:half])
    shorter = redraw(early, reps=min(reps, TREND_REPS), label="half the days") if half else None
    lift = arguments.effect or abs(_planted(arguments).at_launch) or USUAL_LIFT
    rows = found.with_launches(found.detectable_effects(arguments.power), shorter, lift, arguments.power)
    if arguments.format in ("json", "csv"):
        emit(rows, arguments.format)
        return
    emit_study(rows, arguments.format, POWER, every_estimator=arguments.all or bool(arguments.estimators))
    emit_launches(rows, arguments.format, arguments.power)


def aa(arguments: Namespace) -> None:
    history, redraw, reps = _study(arguments)
    rows = redraw(history, reps=reps).false_alarms()
    if arguments.format in ("json", "csv"):
        emit(rows, arguments.format)
    else:
        emit_study(rows, arguments.format, FALSE_ALARMS, every_estimator=arguments.all or bool(arguments.estimators))
