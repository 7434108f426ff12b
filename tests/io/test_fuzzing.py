"""The parsers that netab has written: any input gives a result or an error of the kind that callers turn into a
refusal. The inputs are seeded mutations of good ones."""

import contextlib
import gzip
import random

import pytest

from netab_spark.config.load import load_config
from netab_spark.config.tables import TableSpec
from netab_spark.dates import parse_dates
from netab_spark.errors import ConfigError
from netab_spark.io.reading.dialect import decode, sniff
from netab_spark.io.reading.edge_lists import matrix_market_size, sniff_edge_list
from tests.support.needs import ROOT

PIECES = [
    *(bytes([each]) for each in b'\0\n\r\t "\\,;|#%:-.[]{}&*!?0129\xff'),
    b"\xff\xfe",
    b"<<: ",
    b"!!int ",
    b"null",
]
TABLES = [
    b'Title\nsrc;dst;y\n1;2;"1,5"\n2;3;"a \\" b"\n',
    b"# comment\n1 2 {}\n2 3\n",
    b"%%MatrixMarket matrix coordinate pattern\n3 3 1\n1 2\n",
    "src,dst\na,b\n".encode("utf-16"),
    gzip.compress(b"src,dst\n1,2\n", mtime=0),
]


def mutations(samples, count):
    rng = random.Random(0)
    for _ in range(count):
        data = rng.choice(samples)
        for _ in range(rng.randrange(5)):
            start = rng.randrange(len(data) + 1)
            data = (
                data[:start]
                + rng.choice([b"", *PIECES]) * rng.choice([1, 1, 3])
                + data[start + rng.choice([0, 1, 9]) :]
            )
        yield data


def results(parse, inputs, refusal):
    found = []
    for each in inputs:
        with contextlib.suppress(refusal):
            found.append(parse(each))
    return found


@pytest.mark.parametrize("options", [{}, {"header": False}, {"delimiter": "\\"}, {"delimiter": " ", "escape": "\\"}])
def test_text_files(options):
    spec, wanted = TableSpec(path="t", **options), [["src"], ["dst"]]

    def parse(data):
        text, encoding = decode("t.gz" if data[:1] == b"\x1f" else "t", data)
        with contextlib.suppress(ValueError):
            matrix_market_size(text)
        return sniff_edge_list(text, encoding, wanted, spec) or sniff(text, encoding, wanted, spec)

    assert 500 < len(results(parse, mutations(TABLES, 2000), ValueError)) < 2000


def test_dates():
    inputs = mutations([b"2026-03-01", b"13/04/2026", b"1 Mar 2026", b"March 1, 2026", b"20260301"], 5000)
    assert 500 < len(results(lambda data: parse_dates([data.decode("latin-1")]), inputs, ValueError)) < 5000


def test_configs(tmp_path):
    def parse(data):
        (tmp_path / "config.yaml").write_bytes(data)
        return load_config(tmp_path / "config.yaml")

    more = b"expectations:\n- {table: edges, type: expect_table_row_count_to_be_between, min_value: 1}\n"
    inputs = mutations([(ROOT / "examples/quickstart/config.yaml").read_bytes() + more], 600)
    assert 50 < len(results(parse, inputs, ConfigError)) < 600
