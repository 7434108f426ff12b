"""Each kind of window, and its periods, against pandas: on a first run, a resumed one and after a restated day."""

import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests.support.lab import DAY, one
from tests.support.worlds import put_in_lab, ring_of_villages

pytestmark = pytest.mark.slow

GRAPH, START = ring_of_villages(12, 12), pd.Timestamp(DAY)
SECOND_DAY, X = {"days": {"from": 2, "to": 2}}, {"column": "x"}
CALENDAR = {
    "plain": X,
    "recent": X | {"days": {"last": 4}},
    "recent_max": X | {"type": "max", "days": {"last": 3}},
    "active": X | {"type": "active_days"},
    "converted": X | {"type": "conversion", "days": {"last": 6}},
    "rate": {"numerator": "x", "denominator": {"type": "count"}},
}
OWN = {
    "returned": X | {"type": "conversion"} | SECOND_DAY,
    "later": X | {"days": {"from": 3}},
    "early_rate": {"numerator": X | SECOND_DAY, "denominator": {"type": "count", "days": {"to": 3}}},
    "median": X | {"quantile": 0.5, "of": "units", "days": {"from": 2, "to": 3}},
}


def date_of(day):
    return str(START.date() + dt.timedelta(day - 1))


class World:
    """`start` is each unit's trigger or entry."""

    def __init__(self, lab, arm):
        self.lab, self.arm, self.rng = lab, pd.Series(arm), np.random.default_rng(0)
        self.start = pd.Series(START + pd.to_timedelta(self.rng.uniform(0, 9, GRAPH.size), "D").round("s"))
        self.days = {}
        lab.config["tables"]["outcomes"] = "outcomes"
        lab.estimators("dim")
        for day in range(1, 10):
            self.write(day)

    def write(self, day):
        rng, size = self.rng, 260
        times = START + pd.to_timedelta(day - 1 + rng.uniform(0, 0.99, size), "D").round("s")
        values = rng.gamma(2, size=size) * (rng.random(size) < 0.7)
        self.days[day] = pd.DataFrame({"unit_id": rng.integers(GRAPH.size, size=size), "timestamp": times, "x": values})
        folder = self.lab.folder / f"outcomes/date={date_of(day)}"
        folder.mkdir(parents=True, exist_ok=True)
        self.days[day].to_parquet(folder / "rows.parquet", coerce_timestamps="us")

    def rows(self, last, after_start):
        rows = pd.concat(self.days[day].assign(day=day) for day in range(1, last + 1))
        rows["own_day"] = rows.day - rows.unit_id.map(self.start_day) + 1
        return rows[rows.timestamp >= rows.unit_id.map(self.start)] if after_start else rows

    @property
    def start_day(self):
        return (self.start - START).dt.days + 1

    def means(self, metric, rows, units):
        """The control's and the treatment's, over these units."""

        def totals(part):
            part = {"column": part} if isinstance(part, str) else part
            own = part.get("days", {}) if "last" not in part.get("days", {}) else {}
            by_unit = rows[rows.own_day.between(own.get("from", 1), own.get("to", 99))] if own else rows
            found = {
                "sum": lambda it: it.groupby("unit_id").x.sum(),
                "max": lambda it: it.groupby("unit_id").x.max(),
                "count": lambda it: it.groupby("unit_id").size(),
                "conversion": lambda it: (it.groupby("unit_id").x.max() > 0) * 1,
                "active_days": lambda it: it[it.x > 0].groupby("unit_id").day.nunique(),
            }[part.get("type", "sum")](by_unit)
            return found.reindex(units, fill_value=0).groupby(self.arm)

        if "numerator" in metric:
            return (totals(metric["numerator"]).mean() / totals(metric["denominator"]).mean()).tolist()
        return (totals(metric).quantile(0.5, "lower") if "quantile" in metric else totals(metric).mean()).tolist()

    def check_calendar(self, found, day, first=1, *, entering):
        for name, metric in CALENDAR.items():
            days = list(range(first, day + 1))[-metric.get("days", {}).get("last", 99) :]
            third, row = len(days) // 3, one(found, metric=name, segment="all")
            periods = {
                "": days,
                "day_": days[-1:],
                "first_third_": days[:third],
                "last_third_": days[len(days) - third :],
            }
            for period, own in periods.items():
                if not own:
                    assert row[f"{period}effect"] is None
                    continue
                rows, units = self.rows(day, entering), self.arm.index[(self.start_day <= own[-1]) | (not entering)]
                control, treatment = self.means(metric, rows[rows.day.isin(own)], units)
                assert row[f"{period}effect"] == approx(treatment - control), (name, period)
                assert row[f"{period}rel_effect"] == approx(treatment / control - 1), (name, period)

    def check_own(self, found, day, segment, first=1):
        waits = {"returned": 1, "later": 2, "early_rate": 2, "median": 2}
        opens = {"returned": 1, "later": 99, "early_rate": 0, "median": 1}
        rows = self.rows(day, after_start=True).query(f"day >= {first}")
        for name, metric in OWN.items():
            units = self.arm.index[(self.start_day + waits[name] <= day) & (self.start_day + opens[name] >= first)]
            row = one(found, metric=name, segment=segment)
            assert row["arm_units"] + row["control_units"] == len(units), name
            assert [row["control_mean"], row["arm_mean"]] == approx(
                self.means(metric, rows, units), rel=0.01 if name == "median" else 1e-9
            ), name
            if segment == "triggered" and name in ("returned", "later"):
                row = one(found, metric=name, segment="all")
                wanted = self.means(metric, rows[rows.unit_id.isin(units)], self.arm.index)
                assert [row["control_mean"], row["arm_mean"]] == approx(wanted), name

    def score(self, day, resumed_from=None):
        rows = self.lab.score(date_of(day)).rows
        context = json.loads(self.lab.run("results", "--runs", "--date", date_of(day)).rows[0]["context"])
        assert context["resumed_from"] == (resumed_from and date_of(resumed_from))
        return rows


@pytest.fixture
def by_cluster(own_lab):
    level = np.arange(GRAPH.clusters) % 2
    return World(put_in_lab(own_lab, GRAPH, level), np.array(["control", "treatment"])[level[GRAPH.cluster]])


def test_windows_from_the_trigger_and_the_last_days(by_cluster):
    world, lab = by_cluster, by_cluster.lab
    lab.config["metrics"] = CALENDAR | {name: each | {"since": "trigger"} for name, each in OWN.items()}
    lab.config["tables"]["triggers"] = "triggers"
    lab.config["decision"] = {"segment": "triggered"}
    triggers = pd.DataFrame({"unit_id": world.start.index, "timestamp": world.start, "date": world.start.dt.date})
    triggers.to_parquet(lab.folder / "triggers", partition_cols=["date"], coerce_timestamps="us")

    def check(day, resumed_from=None, first=1):
        found = world.score(day, resumed_from)
        world.check_calendar(found, day, first, entering=False)
        world.check_own(found, day, "triggered", first)

    check(6)
    check(8, resumed_from=6)
    world.write(7)
    check(9, resumed_from=6)
    lab.config["phases"] = [{"from": date_of(3), "arms": lab.config["arms"], "burn_in_days": 1}]
    check(9, first=4)


def test_a_backfill_has_each_days_periods(by_cluster):
    lab, adding = by_cluster.lab, ("plain", "recent", "converted", "rate")
    lab.config["metrics"] = {name: CALENDAR[name] for name in adding}
    rows = lab.run("scorecard", "--from", date_of(2), "--to", date_of(8)).rows
    with pytest.MonkeyPatch.context() as patch:
        for name in CALENDAR.keys() - set(adding):
            patch.delitem(CALENDAR, name)
        for day in range(2, 9):
            by_cluster.check_calendar([row for row in rows if row["date"] == date_of(day)], day, entering=False)


def test_windows_from_the_entry_in_a_log_that_grows(own_lab):
    arm = np.random.default_rng(1).permutation(["control", "treatment"] * (GRAPH.size // 2))
    world, lab = World(put_in_lab(own_lab, GRAPH), arm), own_lab
    del lab.config["tables"]["clusters"]
    lab.config |= {"randomized_by": "unit", "metrics": CALENDAR | OWN}
    firsts = pd.DataFrame({"unit_id": world.arm.index, "arm": arm, "timestamp": world.start})
    log = pd.concat([firsts.assign(timestamp=firsts.timestamp + pd.Timedelta(hours=30)), firsts])

    def check(day, resumed_from=None):
        lab.table("assignments", log[log.timestamp < START + pd.Timedelta(days=day)].to_numpy(), ",".join(log))
        found = world.score(day, resumed_from)
        world.check_calendar(found, day, entering=True)
        world.check_own(found, day, "all")
        return found

    first = check(6)
    check(8, resumed_from=6)
    world.write(7)
    check(9, resumed_from=6)
    health = lab.run("results", "--health").rows
    assert {row["status"] for row in health if row["check"] in ("design_changed", "outcomes.unknown_rows")} == {"pass"}
    # The rows of later days change nothing.
    again = lab.run("scorecard", "--from", date_of(5), "--to", date_of(6)).rows
    assert [row["effect"] for row in again[len(first) :]] == approx([row["effect"] for row in first])

    log.loc[log.unit_id == world.start.idxmin(), "arm"] = {"control": "treatment"}.get(
        arm[world.start.idxmin()], "control"
    )
    lab.table("assignments", log.to_numpy(), ",".join(log)).config["metrics"] = {"plain": X}
    lab.score(date_of(9))
    assert "1 units differ in their arm" in lab.health("design_changed", date=date_of(9), status="fail")["detail"]
