"""Works out how a delimited text file is written, from its first bytes. Raises ValueError if it cannot be read."""

from __future__ import annotations

import bz2
import codecs
import csv
import io
import re
import zlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice

from netab_spark.config.tables import TableSpec
from netab_spark.io.reading import size_limits
from netab_spark.io.reading.cells import GROUPED, UNSURE

HEAD_BYTES = size_limits.MAX_LINE + 4
TITLE_LINES = 20
SAMPLE_ROWS = 5000
_SURE_DECIMAL = {
    ",": re.compile(
        r"(\d+,(\d{1,2}|\d{4,})|(0|\d{4,}),\d+|\d{1,3}(\.\d{3})+,\d+)([eE][+-]?\d+)?|[1-9]\d{0,2}(\.\d{3}){2}"
    ),
    ".": re.compile(r"(\d+\.(\d{1,2}|\d{4,})|(0|\d{4,})\.\d+)([eE][+-]?\d+)?"),
}
_GROUPED = re.compile(r"\d{1,3}(,\d{3})+\.\d+|[1-9]\d{0,2}(,\d{3}){2,}")
_COMMA_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_DECORATION = "+-\u2212()%$€£¥₹₩ \u00a0\u202f"


@dataclass(frozen=True)
class Dialect:
    encoding: str
    delimiter: str
    line_end: str
    escape: str | None
    """What comes before a quote in a quoted cell, if the file shows it."""
    header: tuple[str, ...]
    titles: tuple[tuple[str, ...], ...]
    """The rows above the header."""
    decimal: str | None
    """The decimal mark, if the file shows which it uses."""


def decode(path: str, head: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The start of a file as text, and its encoding."""
    try:
        if path.endswith(".gz"):
            head = zlib.decompressobj(31).decompress(head, HEAD_BYTES)
        elif path.endswith(".bz2"):
            head = bz2.BZ2Decompressor().decompress(head, HEAD_BYTES)
    except (zlib.error, OSError):
        raise ValueError("the file is not compressed the way its name says") from None
    encoding = encoding or _encoding(head)
    text = codecs.getincrementaldecoder(encoding)("replace").decode(head).lstrip("\ufeff")
    if "\0" in text:
        raise ValueError("the file is not text; is `format` right?")
    if len(head) >= HEAD_BYTES:
        end = max(text.rfind("\n"), text.rfind("\r"))
        if end < 0:
            raise ValueError(size_limits.LONG_LINE)
        text = text[: end + 1]
    return text, encoding


def sniff(text: str, encoding: str, wanted: Sequence[Collection[str]], spec: TableSpec) -> Dialect:
    """`wanted` lists, for each column that the table must have, the lower-case names it may go by."""
    candidates = []
    for delimiter in spec.delimiter or ",;\t|":
        for line, row in enumerate(_rows(text, delimiter, '"', TITLE_LINES)):
            names = {cell.strip().lower() for cell in row}
            candidates.append((sum(not names.isdisjoint(choices) for choices in wanted), len(names), -line, delimiter))
    if not candidates:
        raise ValueError("the file has no header row")
    found, _, line, delimiter = max(candidates, key=lambda candidate: candidate[:3])
    line = -line if found else 0
    rows = [tuple(cell.strip() for cell in row) for row in _rows(text, delimiter, '"', line + 1)]
    header, titles = rows[line], tuple(row for row in rows[:line] if any(row))
    if len(header) > size_limits.MAX_COLUMNS:
        raise ValueError(size_limits.MANY_COLUMNS)
    escape = spec.escape or _escape(text, delimiter, len(header))
    body = _rows(text, delimiter, escape or '"', SAMPLE_ROWS)[line + 1 :]
    body = [row for row in body if len(row) == len(header)]
    return Dialect(
        encoding, delimiter, "\n" if "\n" in text else "\r", escape, header, titles, _decimal(body, delimiter)
    )


def _rows(text: str, delimiter: str, escape: str, limit: int | None, *, strict: bool = False) -> list[list[str]]:
    """Up to the first that cannot be split."""
    reader = csv.reader(
        io.StringIO(text, newline=""),
        delimiter=delimiter,
        escapechar=None if escape == '"' else escape,
        doublequote=escape == '"',
        skipinitialspace=delimiter != " ",
        strict=strict,
    )
    rows: list[list[str]] = []
    try:
        rows.extend(islice(reader, limit))
    except csv.Error:
        return rows
    return rows


def _escape(text: str, delimiter: str, width: int) -> str | None:
    """Spreadsheets double a quote, and Spark puts a backslash before it. The way that gives more whole rows wins."""
    if '\\"' not in text:
        return None
    return max('"\\', key=lambda way: sum(len(row) == width for row in _rows(text, delimiter, way, None, strict=True)))


def _decimal(rows: Sequence[Sequence[str]], delimiter: str) -> str | None:
    columns = [{cell.strip(_DECORATION) for cell in column} for column in zip(*rows, strict=True)]
    cells = {cell for column in columns for cell in column if len(cell) < 40}
    if _some(cells, _GROUPED):
        return GROUPED
    marks = [mark for mark, sure in _SURE_DECIMAL.items() if _some(cells, sure)]
    if marks == ["."] and any(_some(each, _COMMA_THOUSANDS) and _some(each, _SURE_DECIMAL["."]) for each in columns):
        return GROUPED
    if marks:
        # With both marks in sight, the commas are likelier to be text, and a comma in a number is refused.
        return marks[0] if len(marks) == 1 else None
    # Commas between cells suggest decimal points, unless many cells have exactly three decimals and the rest none.
    suspect = any(
        sum(map(bool, map(_THOUSANDS.fullmatch, each))) >= 10 and any(map(str.isdigit, each)) for each in columns
    )
    return UNSURE if delimiter != "," or suspect else None


def _some(cells: Collection[str], pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, cells))


def _encoding(head: bytes) -> str:
    if head.startswith(codecs.BOM_UTF16_LE) or head[1:4:2] == b"\0\0":
        return "utf-16-le"
    if head.startswith(codecs.BOM_UTF16_BE) or head[0:4:2] == b"\0\0":
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "windows-1252"
    return "utf-8"
