"""Prints rows on standard output as a table, JSON, CSV or Markdown."""

from __future__ import annotations

import csv
import json
import re
import shutil
import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from netab_spark import markdown

Rows = Sequence[Mapping[str, Any]]
WIDTH, NARROWEST = 100, 14
FIGURES = re.compile(r"(?:[-+−\d.,e%]| to |n/a|no interval)*")


def emit(rows: Rows, form: str, columns: Sequence[str] = ()) -> None:
    """`columns` is the header to print when there are no rows."""
    if form == "json":
        print(json.dumps(list(rows), default=str, allow_nan=False))
    elif form == "csv":
        writer = csv.writer(sys.stdout, lineterminator="\n")
        names = list(columns or (rows[0] if rows else ()))
        writer.writerows([names, *([_inert(row[name]) for name in names] for row in rows)])
    elif rows:
        (print_markdown if form == "markdown" else print_table)(rows)


def print_markdown(rows: Rows, title: str = "") -> None:
    heading = f"### {markdown.escape(title)}\n\n" if title else ""
    print(heading + markdown.table(list(rows[0]), (map(number, row.values()) for row in rows)), end="\n\n")


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def print_table(rows: Rows, title: str = "", width: int = WIDTH) -> None:
    """Only text is wrapped. The table is wider than asked if its numbers need that."""
    from rich import box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    cells, needed = [list(map(number, row.values())) for row in rows], 0
    for name, column in zip(rows[0], zip(*cells, strict=True), strict=True):
        is_figure = all(FIGURES.fullmatch(cell) for cell in column)
        whole = max(map(cell_len, [*column, *name.split()]))
        least = whole if is_figure else min(whole, NARROWEST)
        table.add_column(
            name,
            justify="right" if is_figure else "left",
            overflow="fold",
            min_width=least,
            width=whole if is_figure else None,
        )
        needed += least + 2
    for row in cells:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False, width=max(_room(width), needed))
    console.print(*([_printable(title)] if title else []), table, "", sep="\n")


def _room(width: int) -> int:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else width


def print_text(text: str) -> None:
    """A paragraph. A line break at its end leaves an empty line."""
    lines = textwrap.wrap(_printable(text), min(_room(WIDTH), WIDTH), subsequent_indent="  ", break_on_hyphens=False)
    print(*lines, sep="\n", end="\n\n" if text.endswith("\n") else "\n")


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text)


def number(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"
    return "" if value is None else _printable(str(value))
