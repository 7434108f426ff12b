"""CSV and its relatives as frames of text. A row that cannot be split stops the job."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.errors import InputError
from netab_spark.tables.frames import quote, refuse
from netab_spark.tables.reading import limits
from netab_spark.tables.reading.dialect import HEAD_BYTES, Dialect, decode, sniff
from netab_spark.tables.reading.edge_lists import EdgeList, read_edge_list, sniff_edge_list
from netab_spark.tables.reading.folder import Folder
from netab_spark.tables.table import DECIMAL

BROKEN = "_netab_broken"
SPLIT_ABOVE = 128 * 2**20
"""Larger files are read in parallel, so their cells cannot contain line breaks."""

# Spark 4 has no Windows-1252, which differs from Latin-1 only in these places.
_LATIN_1 = bytes(code for code in range(0x80, 0xA0) if code not in b"\x81\x8d\x8f\x90\x9d")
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
        maxColumns=limits.MAX_COLUMNS + 1,
        maxCharsPerColumn=limits.MAX_LINE,
    )
    frame = folder.load(
        reader, T.StructType([T.StructField(name, T.StringType()) for name in [*raw, BROKEN]]), paths, whole=False
    )

    cells = [F.col(column) for column in raw]
    if dialect.encoding == "windows-1252":
        cells = [F.translate(cell, _LATIN_1.decode("latin-1"), _LATIN_1.decode("cp1252")) for cell in cells]
    cells = [F.btrim(cell, F.lit(" \t\u00a0\ufeff")) for cell in cells]
    columns = [cell.alias(title) for cell, title in zip(cells, dialect.header, strict=True) if title]
    titles = {title.lower() for title in dialect.header}
    folders = [quote(field.name) for field in folder.partitions if field.name.lower() not in titles]
    decimal = F.lit(dialect.decimal or "").alias(DECIMAL)
    return frame.where(_is_data(cells, dialect, f"{folder.name}: {folder.spec.place}: ")).select(
        *columns, *folders, decimal
    )


def _is_data(cells: Sequence[Column], dialect: Dialect, where: str) -> Column:
    """False for blank rows, titles and the header; a refusal for a row that was misread."""
    width = len(cells)
    row = F.concat_ws("\x1f", *(F.coalesce(cell, F.lit("")) for cell in cells))
    skipped = ["\x1f".join([*line, *[""] * width][:width]) for line in ((), dialect.header, *dialect.titles)]
    # With a byte-order mark in front of it, Spark does not see that the first cell is quoted.
    skipped += ['"' + line.replace("\x1f", '"\x1f', 1) if "\x1f" in line else f'"{line}"' for line in skipped[1:]]
    # A quote that is not closed swallows the rows after it, which then show as lines inside one cell.
    mark = f"\\x{{{ord(dialect.delimiter):x}}}"
    swallowed = row.contains("\n") & row.rlike(
        rf"\n[^\n\x1f{mark}]*+({mark}(?! )[^\n\x1f{mark}]*+){{{max(width - 1, 1)}}}"
    )
    if dialect.escape is None:
        swallowed |= row.contains("\n") & row.contains('\\"')
    unclosed = "a quoted cell runs on into the next rows. Close its quote, or set `escape`: "
    return (
        F.when(row.isin(skipped), False)
        .when(
            F.col(BROKEN).isNotNull(),
            refuse(where, f"a row does not have the header's {width} cells: ", F.substring(BROKEN, 1, 120)),
        )
        .when(swallowed, refuse(where, unclosed, F.translate(F.substring(row, 1, 120), "\x1f", dialect.delimiter)))
        .when(row.contains("\ufffd"), refuse(where, f"a row is not {dialect.encoding}; set `encoding`"))
        .otherwise(True)
    )
