"""The user's SQL, run on typed columns so that Spark never casts text itself.

Spark would cut "5.5" to 5 in `minutes > 5`, and make "abc" a null without a word. Each column has the type that its
cells give it. Where Spark's analyzer shows that the SQL does not fit that type, as in `NOT flag` on 0 and 1 or in
`version = '1.10'`, the column is read in another way that its cells allow.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from itertools import combinations, islice, product
from typing import NamedTuple

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.errors import ConfigError, first_line
from netab_spark.io.frames import analyzed_plan, quote
from netab_spark.io.reading.cells import FALSE, TRUE
from netab_spark.io.reading.column_types import ColumnType
from netab_spark.io.reading.table import Field, Table

MAX_ATTEMPTS = 100
Choice = dict[Field, ColumnType]

_NUMBER = r"(?:tinyint|smallint|int|bigint|float|double|decimal\(\d+,\d+\))"
_TIME = "date|timestamp|timestamp_ntz"
# The casts which show that a column was read as the wrong kind. For the kinds not listed, those are casts to a time.
_FOREIGN = {
    ColumnType.TEXT: f"{_NUMBER}|boolean|{_TIME}",
    ColumnType.DATE: _NUMBER,
    ColumnType.TIME: f"{_NUMBER}|boolean",
}
# A literal that is not spelt as its type would spell it was meant as text.
_FITTING_LITERAL = {
    _NUMBER: r"(?i)-?(0|[1-9]\d*)(\.\d*[1-9]|\.0)?(e[+-]?\d+)?|true|false",
    "boolean": f"(?i){'|'.join([*TRUE[:-1], *FALSE[:-1]])}|0|1",
    "date|timestamp": r"\d{4}-\d\d?-\d\d?\b.*",
}

_AGGREGATES = {
    "distinct": "`type: distinct`",
    r"percentile|median": "`quantile`",
    r"\bcount": "`type: count`",
    r"\bmax": "`type: max`",
    r"\bsum": "`type: sum`",
    r"\b(avg|mean)": "a ratio of its sum to `type: count`",
}


class Reading(NamedTuple):
    """How one expression sees a column."""

    kind: ColumnType
    not_null: frozenset[str]
    """The null words that are text to it."""


def with_sql(table: Table, expressions: Mapping[str, tuple[str, str]], filters: Collection[str] = ()) -> Table:
    """Add a column for each expression, given as alias: (config key, SQL). The aliases in `filters` must be
    true or false. Each gets the values that it would get alone."""
    if not expressions:
        return table
    named = {alias: table.named_in(sql) for alias, (_, sql) in expressions.items()}
    quoted = {alias: _quoted_words(table, sql) for alias, (_, sql) in expressions.items()}
    never_null: dict[Field, frozenset[str]] = {}
    for alias, fields in named.items():
        never_null |= {field: never_null.get(field, quoted[alias]) & quoted[alias] for field in fields}
    options = table.kinds(never_null.keys(), never_null)

    # Expressions that read their columns alike share a projection.
    batches: list[tuple[dict[Field, Reading], dict[str, str]]] = []
    for alias, (key, sql) in expressions.items():
        own = {field: options[field] for field in named[alias] if field in options}
        choice = _choose(table, own, key, sql, is_filter=alias in filters)
        readings = {field: Reading(kind, quoted[alias]) for field, kind in choice.items()}
        batch = next((batch for batch in batches if _agree(batch[0], readings)), None)
        if batch is None:
            batches.append(batch := ({}, {}))
        batch[0].update(readings)
        batch[1][alias] = sql

    for readings, sqls in batches:
        names = table.frame.columns
        kept = [F.col(quote(name)).alias(f"_netab_kept_{index}") for index, name in enumerate(names)]
        typed = {field: table.read(field, each.kind, not_null=each.not_null) for field, each in readings.items()}
        restored = [F.col(f"_netab_kept_{index}").alias(name) for index, name in enumerate(names)]
        added = [F.expr(sql).alias(alias) for alias, sql in sqls.items()]
        table = replace(table, frame=table.frame.select(*kept, *table.visible(typed)).select(*restored, *added))
    return table


def _quoted_words(table: Table, sql: str) -> frozenset[str]:
    return frozenset(word for word in table.null_words if f"'{word}'" in sql or f'"{word}"' in sql)


def _agree(some: Mapping[Field, Reading], others: Mapping[Field, Reading]) -> bool:
    return all(some[field] == others[field] for field in some.keys() & others.keys())


def _choose(
    table: Table, options: Mapping[Field, tuple[ColumnType, ...]], key: str, sql: str, *, is_filter: bool
) -> Choice:
    if re.search(r"\d{16}", sql):
        options = {field: _exact_first(kinds) for field, kinds in options.items()}
    best: tuple[tuple[int, int], Choice] | None = None
    failure = None
    for choice in islice(_choices(options), MAX_ATTEMPTS):
        stand_ins = {field: F.lit(None).cast(kind.value) for field, kind in choice.items()}
        try:
            faults = _faults(table.frame.select(*table.visible(stand_ins)), choice, key, sql, is_filter=is_filter)
        except ParseException as error:
            raise ConfigError(f"{key}: {first_line(error)}") from None
        except (AnalysisException, ConfigError) as error:
            failure = failure or (
                error if isinstance(error, ConfigError) else ConfigError(f"{key}: {first_line(error)}")
            )
            if "UNRESOLVED" in str(error):
                break
            continue
        if best is None or faults < best[0]:
            best = faults, choice
        if faults == (0, 0):
            break
    if best is None:
        raise failure or ConfigError(f"{key}: it cannot be read")
    return best[1]


def _exact_first(kinds: tuple[ColumnType, ...]) -> tuple[ColumnType, ...]:
    """Beside a literal too long for a double, text that is compared as a number must keep every digit."""
    return (ColumnType.TEXT, ColumnType.LONG_ID, *kinds[1:]) if kinds[0] is ColumnType.TEXT else kinds


def _choices(options: Mapping[Field, tuple[ColumnType, ...]]) -> Iterator[Choice]:
    """Each column's best reading; then with one column read otherwise, then two, and so on."""
    first = {field: kinds[0] for field, kinds in options.items()}
    for count in range(len(options) + 1):
        for fields in combinations(options, count):
            for kinds in product(*(options[field][1:] for field in fields)):
                yield first | dict(zip(fields, kinds, strict=True))


def _faults(typed: DataFrame, choice: Choice, key: str, sql: str, *, is_filter: bool) -> tuple[int, int]:
    """How many columns Spark would cast to another kind, and how many quoted literals it would misread."""
    selected = typed.select(F.expr(sql).alias("value"))
    kind = selected.schema[0].dataType
    plan = analyzed_plan(selected).partition("\n+- ")[0]
    if plan.startswith("Aggregate") and not is_filter:
        instead = next(
            (how for pattern, how in _AGGREGATES.items() if re.search(pattern, sql, re.IGNORECASE)), "a `type`"
        )
        raise ConfigError(
            f"{key}: an expression is about one row, so it takes no aggregate. Give the row's value, with {instead}"
        )
    # A window or a generator would change what a row is; a filter takes none.
    _ = typed.where(F.expr(sql).isNull()).schema
    if is_filter and not isinstance(kind, T.BooleanType):
        raise ConfigError(f"{key}: a filter must be true or false, but this is {kind.simpleString()}")
    casts = 0
    for (top, *inner), each in choice.items():
        name = re.escape(top.strip()) + r"#\d+" + "".join(re.escape(f".{part}") for part in inner)
        casts += bool(re.search(rf"(?<!try_)cast\({name} as ({_FOREIGN.get(each, _TIME)})\)", plan))
    literals = 0
    for target, fitting in _FITTING_LITERAL.items():
        for literal in re.findall(rf"cast\(([^#()]*) as (?:{target})\)", plan):
            literals += (f"'{literal}'" in sql or f'"{literal}"' in sql) and not re.fullmatch(fitting, literal)
    return casts, literals
