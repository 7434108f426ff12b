"""Edges as graph tools write them: two ids on each line, as in SNAP, KONECT, NetworkX and Matrix Market."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import islice

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from netab_spark.config.tables import TableSpec
from netab_spark.errors import InputError
from netab_spark.io.filesystems import literal
from netab_spark.io.frames import refuse
from netab_spark.io.reading.dialect import HEAD_BYTES, SAMPLE_ROWS, TITLE_LINES, decode
from netab_spark.io.reading.folder import Folder
from netab_spark.io.reading.table import DECIMAL

SPACES = r"[ \t]+"
_NUMBER = re.compile(r"-?\d+(\.\d+)?([eE]\+?\d+)?")
_TITLE = re.compile(r"(?i)src|dst|source|target|(from|to)_?(node)?_?(id)?")


@dataclass(frozen=True)
class EdgeList:
    separator: str
    """A regular expression."""
    header: tuple[str, ...] = ()
    """Only where spaces separate the cells; other files with a header are CSV."""


def sniff_edge_list(text: str, encoding: str, wanted: Sequence[Collection[str]], spec: TableSpec) -> EdgeList | None:
    """None for a CSV file with a header."""
    stripped = (line.strip() for line in text.splitlines())
    lines = list(islice((line for line in stripped if line and line[0] not in "#%"), SAMPLE_ROWS))
    if not lines:
        return EdgeList(SPACES)

    def is_header(line: str, separator: str) -> bool:
        names = {cell.strip(' "').lower() for cell in re.split(separator, line)}
        return all(not names.isdisjoint(choices) for choices in wanted)

    delimiters = spec.delimiter or ",;\t|"
    if spec.header is not False:
        if any(is_header(line, f"[{re.escape(delimiters)}]") for line in text.splitlines()[:TITLE_LINES]):
            return None
        if is_header(lines[0], SPACES):
            return EdgeList(SPACES, tuple(re.split(SPACES, lines[0])))
        if spec.header or spec.columns:
            return None
    # NetworkX's third column has commas of its own, so the first separator on the line decides.
    mark = spec.delimiter or next((each for each in re.split(" +(?![,;|])", lines[0])[0] if each in delimiters), " ")
    mark = "\t" if mark == " " and "\t" in lines[0] and not spec.delimiter else mark
    separator = SPACES if mark == " " else re.escape(mark)
    first, *rest = ([cell.strip(' "') for cell in re.split(separator, line)[:2]] for line in lines)
    if spec.header is None and not _is_an_edge(first, {cell for row in rest for cell in row}, spaced=mark == " "):
        return None
    if encoding != "utf-8":
        raise ValueError(f"an edge list with no header must be UTF-8, not {encoding}")
    return EdgeList(separator)


def _is_an_edge(first: Sequence[str], later_ids: Collection[str], *, spaced: bool) -> bool:
    if len(first) < 2 or all(map(_TITLE.fullmatch, first)):
        return False
    if any(_NUMBER.fullmatch(cell) or cell in later_ids for cell in first):
        return True
    return spaced and not (later_ids and all(map(_NUMBER.fullmatch, later_ids)))


def read_edge_list(folder: Folder, form: EdgeList, paths: Sequence[str]) -> DataFrame:
    """With no header, the columns are `src`, `dst`, `column3` and `column4`."""
    lines, line = _lines(folder, paths)
    cells = F.split(line, form.separator)
    too_short = refuse(f"edges: {folder.spec.place}: a line does not have two ids: ", F.substring(line, 1, 120))
    is_edge = F.when(cells == F.array(*map(F.lit, form.header or [""])), False).when(F.size(cells) < 2, too_short)
    names = form.header or ("src", "dst", "column3", "column4")
    columns = [F.btrim(F.get(cells, index), F.lit(' "')).alias(name) for index, name in enumerate(names)]
    return lines.where(is_edge.otherwise(True)).select(*columns, F.lit("").alias(DECIMAL))


def matrix_market_size(text: str) -> str:
    """The line that gives the matrix's size. Raises ValueError for any other kind of file."""
    lines = [line.strip() for line in text.splitlines()]
    size = next((line for line in lines if line and not line.startswith("%")), "")
    if len(size.split()) != 3 or "coordinate" not in lines[0].lower():
        raise ValueError("it is not a Matrix Market file in coordinate format")
    return size


def read_matrix_market(folder: Folder) -> dict[str, DataFrame]:
    """A coordinate file's row and column numbers are the ids."""
    frames = {}
    for file in folder.files:
        try:
            size = matrix_market_size(decode(file.path, folder.system.read(file.path, HEAD_BYTES))[0])
        except ValueError as error:
            raise InputError(f"{folder.name}: {file.path}: {error}") from None
        lines, line = _lines(folder, [file.path])
        entry = F.when(line.rlike(r"^\d{1,18}\s+\d{1,18}(\s|$)"), F.split(line, r"\s+")).otherwise(
            refuse(f"{folder.name}: {file.path}: a line is not a pair of numbers: ", F.substring(line, 1, 120))
        )
        ends = (entry[0].cast("long").alias("src"), entry[1].cast("long").alias("dst"))
        frames[file.path] = lines.where(line != size).select(*ends)
    return frames


def _lines(folder: Folder, paths: Sequence[str]) -> tuple[DataFrame, Column]:
    """Without blank lines and comments."""
    line = F.btrim("value", F.lit(" \t\ufeff"))
    frame = folder.spark.read.text([literal(path) for path in paths])
    return frame.where((line != "") & ~F.substring(line, 1, 1).isin("#", "%")), line
