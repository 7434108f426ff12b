import json
import random

import pytest
from pytest import approx

from netab_spark.config.tables import Expectation, TableSpec
from netab_spark.errors import ConfigError
from netab_spark.expectations.check import check_expectations, engine_outcome, quick_outcomes
from netab_spark.expectations.suite import read_cases
from netab_spark.expectations.typed import typed_for
from netab_spark.io.reading.table import Table
from netab_spark.io.sources.find import find_source
from netab_spark.spark.isolation import own_session
from tests.support.lab import DAY, DIM, OUTCOMES, write_csv


def expect(kind, **more):
    return {"table": "outcomes", "type": f"expect_{kind}", "severity": "warn", **more}


@pytest.mark.slow
def test_the_users_expectations_are_judged_and_stored(lab):
    lab.table("outcomes", [*OUTCOMES, ("a1", "2026-02-01", 1000)])
    lab.config["expectations"] = [
        expect("column_values_to_be_between", column="y", max_value=6, mostly=0.9),
        expect("column_mean_to_be_between", column="y", min_value=4),
        expect("column_values_to_match_regex", column="unit_id", regex="^[ab]"),
        expect("column_values_to_be_in_set", column="date", value_set=[DAY]),
        expect("table_row_count_to_be_between", min_value=12, max_value=12),
    ]
    assert lab.effect() == approx(DIM)
    found = [(row["status"], row["value"]) for row in lab.run("results", "--health").rows if ".expect_" in row["check"]]
    assert found == [("pass", approx(11 / 12)), ("warn", 39 / 12), ("warn", 0.5), ("pass", 1), ("pass", 12)]
    lab.config["expectations"][1]["severity"] = "refuse"
    assert "expect_column_mean_to_be_between(column='y', min_value=4.0), observed: 3.25" in lab.score().refusal


@pytest.fixture
def judge(spark, tmp_path):
    rows = [(1, DAY, "0.0", "US"), (2, "2026/03/02", "1.0", "NULL"), (3, DAY, "0.5", "NULL"), (3, DAY, "", "DE")]
    path = write_csv(tmp_path / "t.csv", "unit_id,date,y,country", rows)
    with own_session(spark, "UTC") as session:
        table = find_source(session, "outcomes", TableSpec(path=str(path))).open()
        yield lambda *given: check_expectations(table, [Expectation.model_validate(each) for each in given])


def test_text_files_are_judged_on_their_typed_frame(judge):
    rows = judge(
        expect("column_values_to_not_be_null", column="country"),
        expect("column_values_to_be_in_set", column="y", value_set=[str(n) for n in range(20_000)]),
        expect("column_values_to_be_between", column="y", min_value="0", strict_min="true"),
        expect("column_values_to_be_between", column="date", max_value=DAY),
        expect("column_values_to_be_unique", column="unit_id"),
        expect("column_median_to_be_between", column="y", min_value="1", severity="info"),
    )
    assert [row.value for row in rows] == approx([1 / 2, 2 / 3, 2 / 3, 3 / 4, 1 / 2, 0.5])
    assert [row.status for row in rows] == [*["warn"] * 5, "pass"]
    assert len(rows[1].detail) < 200


def test_a_saved_suite_keeps_its_conditions_and_severities(judge, tmp_path):
    import great_expectations as gx

    condition = {"row_condition": 'col("y") > 0.7', "condition_parser": "great_expectations"}
    listed = [
        gx.expectations.ExpectColumnValuesToBeBetween(column="unit_id", min_value=2, max_value=2, **condition),
        gx.expectations.ExpectColumnToExist(column="nothing", severity="warning", notes="a note"),
    ]
    (tmp_path / "s.json").write_text(json.dumps(gx.ExpectationSuite(name="s", expectations=listed).to_json_dict()))
    assert [row.status for row in judge({"table": "outcomes", "suite": str(tmp_path / "s.json")})] == ["pass", "warn"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (expect("column_mean_to_be_between", column="y", min_value=0, mostly=0.5), "does not take `mostly`"),
        (expect("column_values_to_not_be_null", column="y", batch_id="x"), "does not take `batch_id`"),
        (expect("column_values_to_be_uniqe", column="y"), "Did you mean 'expect_column_values_to_be_unique'"),
        (expect("column_values_to_match_like_pattern", column="country", like_pattern="U%"), "could not run"),
        ({"table": "outcomes", "suite": "/nowhere.json"}, "cannot read the suite"),
    ],
)
def test_what_cannot_work_is_refused_by_name(judge, given, message):
    with pytest.raises(ConfigError, match=message):
        judge(given)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_each_quick_path_equals_great_expectations(spark, seed):
    rng = random.Random(seed)
    # The last seed's columns hold nothing but nulls.
    cells = [[None, 0, 1, 2, 5], [None, 0.0, 1.0, 2.5], [None, "", "a", "ab", "NULL"]] if seed < 2 else [[None]] * 3
    frame = spark.createDataFrame([tuple(map(rng.choice, cells)) for _ in range(20)], "n long, x double, s string")
    table = Table("outcomes", TableSpec(table="t"), frame.coalesce(1))

    def bounds(top):
        low, high = sorted(rng.choices(range(top), k=2))
        return {"min_value": low, "max_value": high, "strict_min": rng.random() < 0.5, "strict_max": rng.random() < 0.5}

    def row_by_row(kind, column, **more):
        return expect(f"column_values_to_{kind}", column=column, mostly=rng.choice([0.25, 0.5, 1]), **more)

    given = [
        row_by_row("not_be_null", "s"),
        row_by_row("be_between", rng.choice("nx"), **bounds(4)),
        *(row_by_row("be_in_set", column, value_set=[0, 1]) for column in "nx"),
        row_by_row("be_in_set", "s", value_set=["", "a"]),
        row_by_row("match_regex", "s", regex="b|^N"),
        *(expect(f"column_{name}_to_be_between", column="x", **bounds(4)) for name in ("min", "max", "mean", "sum")),
        expect("column_unique_value_count_to_be_between", column="s", **bounds(7)),
        expect("table_row_count_to_be_between", min_value=20, strict_min=seed == 1),
    ]
    cases = typed_for(table, [case for each in given for case in read_cases(Expectation.model_validate(each))])
    quick = quick_outcomes(table, cases)
    for index, case in enumerate(cases):
        met, value = engine_outcome(table, case)
        assert quick[index] == (met, approx(value)), case.about
