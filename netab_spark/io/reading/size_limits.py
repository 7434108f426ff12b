"""How large the parts of a text file may be. Past these, it is refused before Spark can run out of memory."""

MAX_LINE = 2**20
"""Characters in a line, and in a quoted cell."""
MAX_COLUMNS = 10_000
MAX_NESTING = 32

LONG_LINE = f"a line or a cell is longer than {MAX_LINE:,} characters; is a quote not closed?"
MANY_COLUMNS = f"there are more than {MAX_COLUMNS:,} columns"
DEEP_NESTING = f"fields are nested more than {MAX_NESTING} deep"
