import csv
import gzip
import io
import json
import math
import random
from decimal import Decimal

import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest
from pyspark.errors import AnalysisException
from pytest import approx

from netab_spark.config.tables import TableSpec
from netab_spark.errors import InputError, NetabError
from netab_spark.io.frames import spark_errors
from netab_spark.io.reading.cells import NOT_A_NUMBER, NULL_WORDS
from netab_spark.io.reading.sql import with_sql
from netab_spark.io.sources.find import find_source
from netab_spark.spark.isolation import own_session
from tests.support import jars
from tests.support.lab import CLUSTERS, DAY, EDGES, MII, Y

CLEAN = "unit_id,date,y\n007,2026-03-01,1.5\n7,2026-03-01,1234.25\né€,2026-03-01,\n"
ROWS = [("007", 1.5), ("7", 1234.25), ("é€", None)]
SEMICOLONS = CLEAN.replace(",", ";")


@pytest.fixture
def read(spark, tmp_path):
    """Writes files into a folder with an awkward name, and reads the first part of the first path."""

    def read(files, **spec):
        folder = tmp_path / "a [1] *b%20"
        for name, content in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, pa.Table):
                with (folder / name).open("wb") as file:
                    (pyarrow.orc if name.endswith("orc") else pq).write_table(content, file)
            else:
                (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        path = f"file://{folder}/{next(iter(files)).split('/')[0]}"
        with spark_errors(), own_session(spark, "UTC") as session:
            table = find_source(session, "outcomes", TableSpec(path=path, **spec)).open(["y"])
            rows = table.frame.select(table.id("unit_id").cast("string"), table.number("y")).collect()
            return sorted(map(tuple, rows), key=lambda row: row[0] or "")

    return read


VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "mark and quotes": CLEAN.replace("unit_id,date,y", '"unit_id","date","y"').encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "mixed line ends": CLEAN.replace("y\n", "y\r\n").replace("1234.25\n", '"1234.25"\r\n'),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "grouped digits": SEMICOLONS.replace("1.5", "1,5").replace("1234.25", "1.234,25"),
    "title": "Export of March, final\n\n" + CLEAN,
    "sep line": "sep=;\n" + SEMICOLONS,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "header case and spaces": CLEAN.replace("unit_id,date,y", " Unit_ID , DATE,Y "),
    "padded cells": CLEAN.replace(",", " , "),
    "null word": CLEAN.replace(",\n", ",NULL\n"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_csv_reads_the_same_however_it_was_saved(read, variant):
    assert read({"t.csv": VARIANTS[variant]}) == ROWS


def test_a_folder_of_csv_files_is_read_by_column_name(read):
    files = {
        "t/1.csv": "unit_id,date,y\n007,x,1.5",
        "t/2.csv.gz": gzip.compress("Y;unit_id;date\n1234,25;7;x\n;é€;x".encode()),
    }
    assert read(files | {"t/_SUCCESS": "", "t/3.csv": ""}) == ROWS


TYPED = pa.table({"unit_id": ["007", "7", "é€"], "date": ["x"] * 3, "y": [1.5, 1234.25, None]})
JSON = '{"unit_id": "007", "date": 1, "y": 1.5}\n{"unit_id": 7, "date": 1, "y": 1234.25}\n{"unit_id": "é€", "date": 1}'


@pytest.mark.parametrize(
    "files",
    [
        {"t.parquet": TYPED},
        {"t.orc": TYPED},
        {"t.jsonl": JSON},
        {"t/000_0": TYPED[:1], "t/more/001_0": TYPED[1:]},
        {f"t/unit_id={unit}/p.parquet": TYPED[n : n + 1].drop_columns("unit_id") for n, (unit, _) in enumerate(ROWS)},
        {f"t/unit_id={unit}/p.csv": f"date,y\nx,{y or ''}" for unit, y in ROWS},
    ],
    ids=["parquet", "orc", "json", "no suffix", "partitioned", "partitioned csv"],
)
def test_other_formats(read, files):
    assert read(files) == ROWS


def test_long_ids_stay_distinct(read):
    ids = ["12345678901234567890", "12345678901234567891"]
    decimals = pa.table({"unit_id": pa.array(map(Decimal, ids), pa.decimal128(20)), "date": [1, 1], "y": [1, 1]})
    as_json = "\n".join(f'{{"unit_id": {each}, "date": 1, "y": 1}}' for each in ids)
    for files in (
        {"t.csv": f"unit_id,date,y\n{ids[0]},x,1\n{ids[1]},x,1"},
        {"t.parquet": decimals},
        {"t.json": as_json},
    ):
        assert read(files) == [(each, 1) for each in ids]


@pytest.mark.parametrize("ansi", [True, False])
def test_columns_are_mapped_and_a_filter_sees_numbers_as_numbers(read, setting, ansi):
    setting("spark.sql.ansi.enabled", ansi)
    files = {"t.csv": "user,date,y,version\n007,x,5.5,1.10\n7,x,5,1.10\n8,x,6,1.1"}
    assert read(files, columns={"unit_id": "User"}, where="y > 5 AND version = '1.10'") == [("007", 5.5)]


@pytest.mark.parametrize(("mark", "other"), [",.", ".,"])
def test_the_config_decides_an_ambiguous_number(read, mark, other):
    files = {"t.csv": f"unit_id;date;y\n1;x;1{mark}234"}
    assert math.isnan(read(files)[0][1])  # which scoring refuses
    assert (read(files, decimal=mark), read(files, decimal=other)) == ([("1", 1.234)], [("1", 1234)])


@pytest.mark.parametrize(
    ("files", "spec", "message"),
    [
        ({"t.csv": "unit_id,date,y\n1,x,1,5"}, {}, "does not have the header's 3 cells: 1,x,1,5"),
        ({"t.csv": CLEAN + "9,2026-0"}, {}, "does not have the header's 3 cells"),
        ({"t.csv": "unit,date,y\n1,x,1"}, {}, "has no column 'unit_id'. Did you mean 'unit'?"),
        ({"t.csv": "unit_id,date,y,Y\n1,x,1,2"}, {}, "twice"),
        ({"t.csv": CLEAN.encode("cp1252")}, {"encoding": "utf-8"}, "a row is not utf-8"),
        ({"t.csv": ""}, {}, "is empty"),
        ({"t/1.csv": CLEAN, "t/2.csv": "unit_id,date\n1,x"}, {}, "2.csv has no column 'y'"),
        ({"t/1.csv": CLEAN, "t/2.parquet": TYPED}, {}, "mixes csv and parquet"),
        ({"t.json": JSON + "\n{oops"}, {}, "{oops"),
        ({"t.parquet": pa.table({"unit_id": [1.5], "date": [1], "y": [1]})}, {}, "is not whole, such as 1.5"),
        ({"t.parquet": pa.table({"unit_id": [2.0**53], "date": [1], "y": [1]})}, {}, "digits were lost"),
        ({"t.csv": "unit_id,date,y\n1.23457E+11,x,1"}, {}, "digits were lost"),
        ({"t.csv": "unit_id,date,y\n12345678901234568.0,x,1"}, {}, "digits were lost"),
        ({"t.csv": 'unit_id,date,y,z\n1,x,1,"5 inch\n2,x,1,a"\n'}, {}, "runs on into the next rows"),
        ({"t/1.parquet": TYPED, "t/2.parquet": TYPED.drop_columns("y")}, {}, "2.parquet has no column 'y'"),
        ({"t/1.orc": TYPED.drop_columns("y"), "t/2.orc": TYPED}, {}, "1.orc has no column 'y'"),
        ({"t/1.json": JSON, "t/2.json": '{"unit_id": 1, "date": 1}'}, {}, "2.json has no column 'y'"),
        ({"t/1.csv": CLEAN, "t/_2.csv": CLEAN}, {}, "Spark skips"),
        ({"t.parquet": "PAR1 and no more"}, {}, "t.parquet"),
        ({"t.csv": CLEAN}, {"where": "yy > 1"}, "tables.outcomes.where"),
        ({"t.csv": "unit_id,date,y\n1,x,abc"}, {"where": "2 * y > 1"}, "such as 'abc'"),
        ({"t.csv": CLEAN + "9,x,abc"}, {"where": "y > 1"}, "such as 'abc'"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, files, spec, message):
    with pytest.raises(NetabError) as error:
        read(files, **spec)
    assert message in str(error.value)


def csv_of(*rows, header="unit_id\tdate\ty"):
    return {"t.tsv": "\n".join([header, *(f"{unit}\tx\t{rest}" for unit, rest in rows)])}


def test_spellings_of_numbers(read):
    cells = {
        "$1,234.50": 1234.5,
        "12.5%": 0.125,
        "-€5": -5,
        "($7.25)": -7.25,
        "\u22123": -3,
        "1 234": 1234,
        "1,234": 1234,
    }
    cells |= {"3 £": 3, "12,34,567": 1234567, "TRUE": 1, "no": 0, "#N/A": None, "<NA>": None, "1e3": 1000}
    assert [y for _, y in read(csv_of(*enumerate(cells, start=10)))] == list(cells.values())
    assert read(csv_of((1, "1.234,5 €"), (2, "12,5 %"), (3, "1.038"))) == [("1", 1234.5), ("2", 0.125), ("3", 1038)]
    assert read(csv_of((1, "1,234"), (2, "4.5"))) == [("1", 1234), ("2", 4.5)]
    assert math.isnan(read(csv_of((1, "1.038"), (2, "463")))[0][1])


def test_spellings_of_ids(read):
    ids = {"\\N": None, "12.0": "12", "1.2345678E7": "12345678", "1.5": "1.5", "12e45": "12e45", "1e+05": "100000"}
    ids |= {"1,234,567": "1234567", "4.200000000000000000e+01": "42", "a.0": "a.0"}
    assert {unit for unit, _ in read(csv_of(*((each, 1) for each in ids)))} == set(ids.values())
    assert read(csv_of(("NA", 1), ("-", 2)), null_words=["-"]) == [(None, 2), ("NA", 1)]
    for stored in ([7.0], pa.array([Decimal(7)], pa.decimal128(38, 10)), ["7   "]):
        assert read({"t.parquet": pa.table({"unit_id": stored, "date": [1], "y": [1]})}) == [("7", 1)]


@pytest.mark.parametrize("ansi", [True, False])
@pytest.mark.parametrize(
    ("cells", "where"),
    [
        (["US", "NULL", "\\N"], "z IS NOT NULL"),
        (["NA", "EU", "NULL"], "z = 'NA'"),
        (["no", "Yes", "YES"], "NOT z"),
        (["0", "1", "1"], "NOT z"),
        (["True", "FALSE", "false"], "z = 1"),
        (["10", "9", "2.5"], "z > y AND z < 2 * y"),
        (["1", "2", "2"], "z != 'beta' AND z != '2'"),
        (["1 Mar 2026", "2026/02/28", "2 Feb 2026"], "z >= '2026-03-01'"),
        (["3/13/2026 1:00 PM", "3/13/2026 1:00 AM", ""], "hour(z) = 13"),
        (["12345678901234567891", "12345678901234567890", "1"], "z = 12345678901234567891"),
    ],
)
def test_a_filter_sees_the_type_that_the_cells_show(read, setting, ansi, cells, where):
    setting("spark.sql.ansi.enabled", ansi)
    setting("spark.sql.codegen.factoryMode", "FALLBACK")
    files = csv_of(*((unit, f"9.5\t{cell}") for unit, cell in enumerate(cells)), header="unit_id\tdate\ty\tz")
    assert read(files, where=where) == [("0", 9.5)]


@pytest.mark.parametrize("quoted", ['"a ""b"", c"', '"a \\"b\\", c"', '"\\""', '"C:\\"'])
def test_both_ways_of_escaping_a_quote(read, quoted):
    assert read({"t.csv": f"unit_id,z,date,y\n1,{quoted},x,1\n2,b,x,2\n3,{quoted},x,3\n"}) == [
        ("1", 1),
        ("2", 2),
        ("3", 3),
    ]


def test_files_are_read_by_name_and_widened(read):
    files = {
        "t/1.parquet": pa.table({"unit_id": [2**60 + 1], "date": [1], "y": [1], "old": [1]}),
        "t/2.parquet": pa.table({"Y": [2.5], "UNIT_ID": [2.0], "date": [1]}),
        "t/3.parquet": pa.table({"unit_id": pa.array([3], pa.int32()), "date": [1], "y": [None]}),
    }
    assert read(files | {"t/done": "", "t/_meta.json": "{}"}) == [(str(2**60 + 1), 1), ("2", 2.5), ("3", None)]


@pytest.mark.parametrize("content", [TYPED, CLEAN], ids=["parquet", "csv"])
def test_a_files_own_cells_stand_beside_a_folder_of_the_same_name(read, content):
    name = f"t/unit_id=1/site=a+b%3A/p.{'csv' if content is CLEAN else 'parquet'}"
    assert read({name: content}, where="site = 'a+b:'") == ROWS


def test_nested_fields(read):
    rows = [{"user": {"id": n}, "date": 1, "a": {"b": {"y": n * 2.5, "bot": n == 3}}} for n in (1, 2, 3)]
    spec = {"columns": {"unit_id": "user.id", "y": "a.b.y"}, "where": "a.b.y > 2.6 AND NOT a.b.bot"}
    for files in ({"t.json": "\n".join(map(json.dumps, rows))}, {"t.parquet": pa.Table.from_pylist(rows)}):
        assert read(files, **spec) == [("2", 5)]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("snap.txt", "# Nodes: 3\n# FromNodeId\tToNodeId\n1\t2\n2\t3\n"),
        ("out.konect", "% sym unweighted\n% 2 3 3\n1 2 1 1234567\n2  3 1 1234568 \n"),
        ("g.edgelist", "1 2 {'weight': 1, 'a': 2}\r\n2 3 {}\r\n"),
        ("g.csv", "1,2,0.5\n2,3,1\n"),
        ("g.txt", "src dst\n1 2\n2 3\n"),
    ],
)
def test_edge_lists(spark, tmp_path, name, text):
    (tmp_path / name).write_text(text)
    table = find_source(spark, "edges", TableSpec(path=str(tmp_path / name))).open()
    assert table.frame.select(table.id("src"), table.id("dst")).collect() == [("1", "2"), ("2", "3")]


def test_a_first_line_that_may_be_a_header_is_not_guessed_at(spark, tmp_path):
    (tmp_path / "g.csv").write_text("ann,bob\ncy,di\n")
    with pytest.raises(InputError, match="header: false"):
        find_source(spark, "edges", TableSpec(path=str(tmp_path / "g.csv"))).open()
    assert find_source(spark, "edges", TableSpec(path=str(tmp_path / "g.csv"), header=False)).open().frame.count() == 2


@pytest.mark.parametrize("seed", range(6))
def test_any_mix_of_spellings_reads_as_the_clean_table(read, seed):
    rng = random.Random(seed)
    rows = [(str(unit), rng.choice([None, rng.randrange(-(10**6), 10**6) / 4])) for unit in range(100, 140)]
    delimiter, comma = rng.choice([(",", False), ("\t", False), ("|", True), (";", True), (";", False)])

    def number(y):
        if y is None:
            return rng.choice([word for word in NULL_WORDS if word not in NOT_A_NUMBER])
        text = rng.choice(["{:.2f}", "{:,.2f}", "{:,.2f} €", "{:.6e}" if abs(y) < 1e4 else "{:.2f}"]).format(y)
        return text.translate(str.maketrans(".,", ",.")) if comma else text

    lines = [
        [
            rng.choice(["{}", "{},0" if comma else "{}.0", " {} "]).format(unit),
            "x",
            number(y),
            rng.choice(["False", "no", "0"]),
            'a "b"',
        ]
        for unit, y in rows
    ]
    lines += [["1", "x", "1", rng.choice(["TRUE", "yes", "1"]), ""]]
    order, text = rng.sample(range(5), 5), io.StringIO()
    escape = rng.choice([{}, {"doublequote": False, "escapechar": "\\"}])
    writer = csv.writer(
        text, delimiter=delimiter, quoting=csv.QUOTE_ALL, lineterminator=rng.choice(["\n", "\r\n"]), **escape
    )
    writer.writerows([line[place] for place in order] for line in [["Unit_ID", "date", "y", "bot", "note"], *lines])
    assert (
        read({"t.csv": text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))}, where="NOT bot") == rows
    )


def test_matrix_market_edges(spark, tmp_path):
    path = tmp_path / "g.mtx"
    path.write_text("%%MatrixMarket matrix coordinate pattern symmetric\n% note\n3 4 2\n2 1\n3  1 0.5\n")
    assert find_source(spark, "edges", TableSpec(path=str(path))).open().frame.collect() == [(2, 1), (3, 1)]
    with pytest.raises(InputError, match="does not exist"):
        find_source(spark, "edges", TableSpec(path=str(tmp_path / "none.mtx"))).open()


def test_integer_ids_in_one_table_join_text_ids_in_another(lab):
    number = {unit: index for index, unit in enumerate(Y)}
    lab.table("edges", [(number[u], number[v]) for u, v in EDGES])
    lab.table("assignments", [(1, "treatment"), (2, "treatment"), (3, "control"), (4, "control"), ("04", "treatment")])
    clusters = {"unit_id": list(number.values()), "cluster_id": [" abcd".index(k) for _, k in CLUSTERS]}
    outcomes = {"unit_id": pa.array(number.values(), pa.int32()), "date": [DAY] * 12, "y": list(Y.values())}
    for name, columns in (("clusters", clusters), ("outcomes", outcomes)):
        pq.write_table(pa.table(columns), lab.folder / f"{name}.parquet")
        lab.config["tables"][name] = f"{name}.parquet"
    assert lab.effect("mii") == approx(MII)
    assert lab.health("assignments.unknown_ids")["value"] == 1


def test_one_expression_does_not_change_how_another_is_read(spark, tmp_path):
    (tmp_path / "t.csv").write_text("unit_id,date,region,flag\n1,x,NA,0\n2,x,EU,1\n3,x,,1\n")
    expected = {
        "region = 'NA'": [True, False, None],
        "region IS NULL": [True, False, True],
        "NOT flag": [True, False, False],
        "string(flag)": ["0", "1", "1"],
        "coalesce(region, 'None')": ["None", "EU", "None"],
    }
    with own_session(spark, "UTC") as session:
        table = find_source(session, "outcomes", TableSpec(path=str(tmp_path / "t.csv"))).open()
        together = with_sql(table, {f"_netab_{index}": ("key", sql) for index, sql in enumerate(expected)})
        rows = together.frame.orderBy("unit_id").collect()
    assert {sql: [row[f"_netab_{index}"] for row in rows] for index, sql in enumerate(expected)} == expected
    assert table.doubts == {"region": ["NA"]}


@pytest.mark.skipif(jars.SPARK == "3.5", reason="it logs no failed query")
def test_trying_out_a_filter_logs_nothing_and_the_callers_own_errors_are_still_logged(spark, tmp_path, caplog):
    from pyspark.logger import PySparkLogger

    (tmp_path / "t.csv").write_text("unit_id,date,y,bot\n1,x,1,0\n2,x,1,1\n")
    spec = TableSpec(path=str(tmp_path / "t.csv"), where="NOT bot AND y > 0")
    logger = PySparkLogger.getLogger("SQLQueryContextLogger")
    logger.addHandler(caplog.handler)
    try:
        with own_session(spark, "UTC") as session:
            source = find_source(session, "outcomes", spec)
            assert source.quick_fingerprint and source.open().frame.count() == 1
        assert caplog.text == ""
        with pytest.raises(AnalysisException):
            spark.sql("SELECT the_callers_mistake")
        assert "the_callers_mistake" in caplog.text
    finally:
        logger.removeHandler(caplog.handler)
