"""CSV and its relatives as frames of text. A row that cannot be split stops the job."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import types as T

from netab_spark.errors import InputError
from netab_spark.io.frames import quote, refuse_sql, text_sql
from netab_spark.io.reading import size_limits
from netab_spark.io.reading.dialect import HEAD_BYTES, Dialect, decode, sniff
from netab_spark.io.reading.edge_lists import EdgeList, read_edge_list, sniff_edge_list
from netab_spark.io.reading.folder import Folder
from netab_spark.io.reading.table import DECIMAL

BROKEN = "_netab_broken"
SPLIT_ABOVE = 128 * 2**20
"""Larger files are read in parallel, so their cells cannot contain line breaks."""

# Spark 4 has no Windows-1252, which differs from Latin-1 only in these places.
_LATIN_1 = bytes(code for code in range(0x80, 0xA0) if code not in b"\x81\x8d\x8f\x90\x9d")
_PADDING = " \t\u00a0\ufeff"
_CHARSETS = {"utf-8": "UTF-8", "utf-16-le": "UTF-16LE", "utf-16-be": "UTF-16BE", "windows-1252": "ISO-8859-1"}


def read_delimited(folder: Folder, wanted: Sequence[Collection[str]]) -> dict[str, DataFrame]:
    """A frame for each set of files with the same header and dialect."""
    groups: dict[tuple[Dialect | EdgeList, bool], list[str]] = defaultdict(list)
    for file in folder.files:
        try:
            text, encoding = decode(file.path, folder.system.read(file.path, HEAD_BYTES), folder.spec.encoding)
            if text.strip():
                listed = sniff_edge_list(text, encoding, wanted, folder.spec) if folder.name == "edges" else None
                dialect = listed or sniff(text, encoding, wanted, folder.spec)
                groups[dialect, file.size < SPLIT_ABOVE or "16" in encoding].append(file.path)
        except ValueError as error:
            raise InputError(f"{folder.name}: {file.path}: {error}") from None
    if not groups:
        raise InputError(f"{folder.name}: {folder.spec.place} is empty; it needs at least a header row")
    return {
        paths[0]: read_edge_list(folder, form, paths)
        if isinstance(form, EdgeList)
        else _read(folder, form, paths, whole)
        for (form, whole), paths in groups.items()
    }


def _read(folder: Folder, dialect: Dialect, paths: list[str], multi_line: bool) -> DataFrame:
    raw = [f"_netab_{index}" for index in range(len(dialect.header))]
    reader = folder.spark.read.format("csv").options(
        sep=dialect.delimiter,
        encoding=_CHARSETS[dialect.encoding],
        multiLine=multi_line,
        # Left to guess, Spark takes the first line's ending for all. A CR before the LF is trimmed as space.
        lineSep=dialect.line_end,
        escape=dialect.escape or '"',
        ignoreLeadingWhiteSpace=True,
        ignoreTrailingWhiteSpace=True,
        columnNameOfCorruptRecord=BROKEN,
        ignoreCorruptFiles=False,
        maxColumns=size_limits.MAX_COLUMNS + 1,
        maxCharsPerColumn=size_limits.MAX_LINE,
    )
    frame = folder.load(
        reader, T.StructType([T.StructField(name, T.StringType()) for name in [*raw, BROKEN]]), paths, whole=False
    )

    cells = raw
    if dialect.encoding == "windows-1252":
        latin, windows = (text_sql(_LATIN_1.decode(name)) for name in ("latin-1", "cp1252"))
        cells = [f"translate({cell}, {latin}, {windows})" for cell in cells]
    cells = [f"btrim({cell}, {text_sql(_PADDING)})" for cell in cells]
    columns = [f"{cell} AS {quote(title)}" for cell, title in zip(cells, dialect.header, strict=True) if title]
    titles = {title.lower() for title in dialect.header}
    folders = [quote(field.name) for field in folder.partitions if field.name.lower() not in titles]
    rows = frame.where(_is_data(raw, cells, dialect, f"{folder.name}: {folder.spec.place}: "))
    return rows.selectExpr(*columns, *folders, f"'{dialect.decimal or ''}' AS {DECIMAL}")


def _is_data(raw: Sequence[str], cells: Sequence[str], dialect: Dialect, where: str) -> str:
    """SQL that is false for blank rows, titles and the header, and refuses a row that was misread."""
    width, filled = len(cells), (f"coalesce({cell}, '')" for cell in cells)
    row = f"concat_ws(char(31), {', '.join(filled)})"
    skipped = ["\x1f".join([*line, *[""] * width][:width]) for line in ((), dialect.header, *dialect.titles)]
    # With a byte-order mark in front of it, Spark does not see that the first cell is quoted.
    skipped += ['"' + line.replace("\x1f", '"\x1f', 1) if "\x1f" in line else f'"{line}"' for line in skipped[1:]]
    # A quote that is not closed swallows the rows after it, which then show as lines inside one cell.
    mark = rf"\x{{{ord(dialect.delimiter):x}}}"
    swallowed = rf"\n[^\n\x1f{mark}]*+({mark}(?! )[^\n\x1f{mark}]*+){{{max(width - 1, 1)}}}"
    if dialect.escape is None:
        swallowed += r'|\\"[^\x1f]*\n'
    ragged = refuse_sql(f"{where}a row does not have the header's {width} cells: ", f"left({BROKEN}, 120)")
    unclosed = refuse_sql(f"{where}a quoted cell runs on into the next rows. Close its quote, or set `escape`.")
    # Nearly every row shows by its first cell that it is data, which spares trimming and joining the others.
    starts = dict.fromkeys(text_sql(line.partition("\x1f")[0]) for line in skipped)
    is_plain = rf"{BROKEN} IS NULL AND NOT concat_ws('', {', '.join(raw)}) RLIKE r'[\n\ufffd]'"
    return rf"""CASE
        WHEN {cells[0]} NOT IN ({", ".join(starts)}) AND {is_plain} THEN true
        WHEN {row} IN ({", ".join(map(text_sql, skipped))}) THEN false
        WHEN {BROKEN} IS NOT NULL THEN {ragged}
        WHEN NOT {row} RLIKE r'[\n\ufffd]' THEN true
        WHEN {row} RLIKE r'\ufffd' THEN {refuse_sql(f"{where}a row is not {dialect.encoding}; set `encoding`")}
        WHEN {row} RLIKE r'{swallowed}' THEN {unclosed}
        ELSE true
    END"""
