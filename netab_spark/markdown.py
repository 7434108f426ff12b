"""Markdown in which users' text stays text."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

# An underscore inside a word is safe, and names are full of them.
_MARKUP = re.compile(r"[\\`*\[\]<>|~&$#@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.", re.IGNORECASE)


def escape(text: object) -> str:
    line = "".join(char if char.isprintable() else " " for char in str(text))
    return _MARKUP.sub(lambda found: "\\" + found[0], line)


def table(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [map(escape, header), ["---"] * len(header), *(map(escape, row) for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
