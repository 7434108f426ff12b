"""Files past the stated limits, in a process whose Spark has a small heap, under a time limit."""

import json
import sys
import time

import pytest

from tests.support.processes import environment, run

pytestmark = pytest.mark.slow

HEADER = "unit_id,date,y\n"
FILLER = "1,2026-03-01,1\n" * 80_000
FILES = {
    "line.csv": ("x" * 50_000_000, "longer than 1,048,576"),
    "late-line.csv": (HEADER + FILLER + '1,2026-03-01,"' + "x" * 50_000_000, "longer than 1,048,576"),
    "columns.csv": ("unit_id,date" + "".join(f",c{n}" for n in range(20_000)), "more than 10,000 columns"),
    "late-columns.csv": (HEADER + FILLER + "1," * 400_000, "more than 10,000 columns"),
    "line.json": ('{"unit_id": 1, "date": 1}\n{"y": "' + "x" * 5_000_000 + '"}', "longer than 1,048,576"),
    "nested.json": ('{"a": ' * 5000 + "1" + "}" * 5000, "nested more than 32 deep"),
    "keys.json": (json.dumps(dict.fromkeys(range(20_000))), "more than 10,000 columns"),
}
SCRIPT = """
import sys
from netab_spark import NetabError
from netab_spark.config.tables import TableSpec
from netab_spark.spark.session import get_session
from netab_spark.io.frames import spark_errors
from netab_spark.io.sources.find import find_source

for path in sys.argv[1:]:
    try:
        with spark_errors():
            print("read", find_source(get_session(), "outcomes", TableSpec(path=path)).open().frame.count())
    except NetabError as error:
        print(error)
"""


def test_a_file_past_a_limit_is_refused_quickly(tmp_path):
    for name, (text, _) in FILES.items():
        (tmp_path / name).write_text(text)
    start = time.monotonic()
    paths = [tmp_path / name for name in FILES]
    done = run(sys.executable, "-c", SCRIPT, *paths, cwd=tmp_path, env=environment(SPARK_DRIVER_MEMORY="512m"))
    assert done.status == 0, done.err
    for line, (name, (_, cause)) in zip(done.out.splitlines(), FILES.items(), strict=True):
        assert name in line and cause in line
    assert time.monotonic() - start < 300
