import datetime as dt
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from netab_spark.config.load import load_config
from netab_spark.errors import ConfigError
from netab_spark.graph.memory import MemoryGraph, symmetric
from netab_spark.studies.backtest import backtest, given_away, same_rank
from netab_spark.studies.history import History, Period
from netab_spark.studies.planning import redraw
from netab_spark.studies.planted import Planted
from netab_spark.studies.stand_in import StandIns
from tests.support.lab import one
from tests.support.worlds import put_in_lab

LAST = dt.date(2026, 2, 28)


def replies(units, days, seed=0):
    """Each day's pairs of a sender and a receiver. Some units are always more active than others."""
    rng = np.random.default_rng(seed)
    activity = rng.lognormal(0, 1, units)
    return rng.choice(units, (days, 2, units // 4), p=activity / activity.sum())


def graph_of(pairs, units):
    matrix = symmetric(pairs[:, 0].ravel(), pairs[:, 1].ravel(), units)
    return MemoryGraph(matrix, np.arange(units) // 10, np.zeros(units))


def counts(pairs, units):
    return np.bincount(pairs.ravel(), minlength=units) * 1.0


class PastInMemory:
    daily = False

    def __init__(self, config, graph, pairs, days):
        self.config, self.graph, self.pairs, self.available = config, graph, pairs, len(pairs)
        self.latest = Period(LAST, days, min(config.network.pre_days, len(pairs) - days))

    def announce(self, period):
        pass

    def read(self, period, *, daily):
        end = self.available - (LAST - period.last).days
        start = end - period.days
        look = {"y0": counts(self.pairs[start:end], self.graph.size)}
        if period.pre_days:
            look["pre0"] = counts(self.pairs[start - period.pre_days : start], self.graph.size)
        return History(self.config, self.graph, [look] * period.days, {})


def test_values_are_matched_by_quantile():
    rng = np.random.default_rng(0)
    assert same_rank(np.array([5, 1, 9]), np.array([30, 20, 10]), rng).tolist() == [1, 2, 0]
    assert same_rank(np.array([4, 3, 2, 1]), np.array([10, 20]), rng).tolist() == [1, 1, 0, 0]


def test_a_backtest_by_hand(base_lab):
    """By all days the active units rank 1, 2, 3, 0. After the earlier days only 0 and 1 were active, in that order.
    Unit 4 never was, and takes the middle one of those that were not yet."""
    config = load_config(base_lab.config | {"metrics": {"y": {"column": "y"}, "other": {"column": "y"}}})
    pre, y = np.array([1.0, 2, 0, 0, 0]), np.array([9.0, 0, 3, 4, 0])
    look = {"pre0": pre, "y0": y, "pre1": pre, "y1": y}
    history = History(config, graph_of(replies(5, 1), 5), [{}, look], {})
    found = backtest(history, ["y"], np.random.default_rng(0))
    assert found.looks[1]["y0"][:4].tolist() == [0, 9, 9, 0] and found.looks[1]["y0"][4] in (3, 4, 0)
    assert found.looks[1]["pre0"].tolist() == [2, 1, 1, 2, 0]
    assert found.looks[1]["y1"] is y and found.looks[0] == {} and look["y0"] is y


def test_each_draw_of_a_backtest_has_its_own_matching(base_lab):
    """One of 200 tied units was to send 1,000. Its taker is among the 300 that tie after all the days."""
    config, pairs = load_config(base_lab.config), replies(400, 1)
    pre, y = np.repeat([1.0, 0], 200), np.repeat([0.0, 1, 0], [200, 100, 100])
    y[0] = 1000
    days = [{"pre0": pre, "y0": y / 2}, {"pre0": pre, "y0": y}]
    history = backtest(History(config, graph_of(pairs, 400), days, {}), ["y"], np.random.default_rng(0))
    shorter = replace(history, looks=history.looks[:1])
    matchings = [shorter.rematched(np.random.default_rng(seed)).looks for seed in range(5)]
    assert len({int(look["y0"].argmax()) for (look,) in matchings}) > 3
    assert {look["y0"].max() for (look,) in matchings} == {500}

    def errors(first_matching):
        again = history.rematched(np.random.default_rng(first_matching))
        found = redraw(again.scored_by("dim"), [0.5], 5, 0, daily=False, planted=Planted(0.5))
        return found.cells["y", "dim", 0.5].errors

    assert errors(1).tolist() == errors(2).tolist()


def test_a_quantiles_values_go_with_their_unit(base_lab):
    config = load_config(base_lab.config | {"metrics": {"y": {"column": "y", "quantile": 0.5}}})
    look = {
        f"{name}{index}": np.array(each)
        for index in config.parts["y"]
        for name, each in (("pre", [1, 2]), ("y", [3, 1]))
    }
    look |= {"units0": np.array([0, 1, 0, 0]), "values0": np.array([5.0, 6, 7, 8])}
    history = History(config, graph_of(replies(4, 1) % 2, 2), [look], {})
    (found,) = backtest(history, ["y"], np.random.default_rng(0)).looks
    assert sorted(zip(found["units0"], found["values0"], strict=True)) == [(0, 6), (1, 5), (1, 7), (1, 8)]


def test_only_edges_that_know_the_days_are_in_doubt(base_lab):
    config, pairs = load_config(base_lab.config), replies(4000, 9)
    during = PastInMemory(config, graph_of(pairs[1:], 4000), pairs, 4).read(Period(LAST, 4, 4), daily=False)
    assert given_away(during) == ("y",)
    assert given_away(replace(during, graph=graph_of(pairs[:1], 4000))) == ()
    assert given_away(replace(during, looks=[{"y0": np.ones(4000), "pre0": np.ones(4000)}])) == ()


def test_degree_predicts_a_backtest_about_as_badly_as_it_does_the_future(base_lab):
    pairs = replies(4000, 12)
    graph = graph_of(pairs[:8], 4000)
    past = PastInMemory(load_config(base_lab.config), graph, pairs[:8], 4)

    def unexplained(y):
        """Among the units of low degree, where an estimate of spillover gets most of its information."""
        low = graph.degree <= 3
        return np.std(y[low] - np.polyval(np.polyfit(graph.degree[low], y[low], 1), graph.degree[low])) / y.mean()

    future = unexplained(counts(pairs[8:], 4000))
    (look, *_), (own, *_) = (StandIns.of(past, given).latest(0).looks for given in (None, "before"))
    assert unexplained(own["y0"]) < 0.7 * future
    assert unexplained(look["y0"]) == approx(future, rel=0.25)
    assert list(look) == ["y0"]


def test_a_short_history_is_split_and_says_so(base_lab):
    config, pairs = load_config(base_lab.config | {"network": {"pre_days": 7}}), replies(1000, 9)
    found = StandIns.of(PastInMemory(config, graph_of(pairs, 1000), pairs, 7))
    assert found.period == (LAST, 4, 5) and "4 of 7 days" in found.caveats[1]
    one_day = PastInMemory(config, graph_of(pairs, 1000), pairs[:1], 1)
    assert "One day cannot show" in StandIns.of(one_day).caveats[0]
    with pytest.raises(ConfigError, match="at least 2 days"):
        StandIns.of(one_day, "during")


@pytest.mark.parametrize(("busy", "warns"), [(10, True), (100, False)])
def test_a_variance_that_rests_on_a_few_units_is_no_promise(base_lab, busy, warns):
    """Of 4,000 units, only the busy ones do anything, and all as much."""
    pairs = np.tile(np.arange(busy), (2, 2, 1))
    past = PastInMemory(load_config(base_lab.config), graph_of(replies(4000, 1), 4000), pairs, 2)
    assert any("A few units" in each for each in StandIns.of(past, "before").caveats) == warns


@pytest.mark.parametrize(("days", "chosen_on"), [(4, slice(1, 5)), (5, slice(4, 9))])
def test_a_design_is_chosen_on_earlier_days_if_there_are_enough(base_lab, days, chosen_on):
    pairs = replies(100, 9)
    found = StandIns.of(PastInMemory(load_config(base_lab.config), graph_of(pairs, 100), pairs, days), "before")
    assert found.earlier(0).looks[-1]["y0"] == approx(counts(pairs[chosen_on], 100))
    assert found.latest(0).looks[-1]["y0"] == approx(counts(pairs[-days:], 100))


@pytest.mark.slow
def test_power_and_aa_allow_for_edges_from_the_planning_days(lab):
    pairs = replies(600, 6)
    rows = [(unit, f"2026-02-{23 + day}", 1) for day, each in enumerate(pairs) for unit in each.ravel().tolist()]
    put_in_lab(lab, graph_of(pairs, 600)).table("outcomes", rows).estimators("dim_reg")
    lab.config["metrics"]["median"] = {"column": "y", "quantile": 0.5, "of": "units"}
    options = ("--p", 0.5, "--reps", 20)

    run = lab.run("aa", *options)
    assert "3 of 6 days" in run.err and one(run.rows, metric="y", backtested=True)["days"] == 3
    assert one(run.rows, metric="median")["backtested"]
    own = one(lab.run("power", *options, "--edges-formed", "before").rows, metric="y")
    assert (own["days"], own["baseline"]) == (6, approx(6 * 2 * 150 / 600, rel=0.1)) and "backtested" not in own
