"""An opened table: its columns by netab's names, each read as ids, numbers, text or the type that its cells show."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field
from functools import cached_property

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.config.tables import TableSpec, key_of
from netab_spark.errors import InputError, suggest
from netab_spark.io.frames import examples, index_in, quote, refuse, refuse_sql, without_collation
from netab_spark.io.reading import cells, column_types
from netab_spark.io.reading.column_types import ColumnType
from netab_spark.io.reading.times import Times, local_date, read_times

DECIMAL = "_netab_decimal"
"""A column of every text format: each row's decimal mark, or "" where its file does not show one."""

Field = tuple[str, ...]
"""A column's name, then those of the struct fields within it."""


@dataclass(frozen=True)
class Table:
    name: str
    spec: TableSpec
    frame: DataFrame
    doubts: dict[str, list[str]] = dataclass_field(default_factory=dict, compare=False)
    """Filled by `kinds`; see `Source.doubts`."""

    @property
    def columns(self) -> list[str]:
        return [column for column in self.frame.columns if not column.startswith("_netab_")]

    @property
    def is_text(self) -> bool:
        """Whether the format has no types of its own."""
        return DECIMAL in self.frame.columns

    @property
    def null_words(self) -> Sequence[str]:
        return cells.NULL_WORDS if self.spec.null_words is None else ["", *self.spec.null_words]

    @property
    def unmapped(self) -> Table:
        """The same table, with its columns under their own names only."""
        return replace(self, spec=self.spec.model_copy(update={"columns": {}}))

    def where(self, condition: Column) -> Table:
        return replace(self, frame=self.frame.where(condition))

    # Finding a column

    @cached_property
    def _types(self) -> list[tuple[Field, T.DataType]]:
        def walk(struct: T.StructType, parents: Field) -> Iterator[tuple[Field, T.DataType]]:
            for each in struct:
                yield (*parents, each.name), each.dataType
                if isinstance(each.dataType, T.StructType):
                    yield from walk(each.dataType, (*parents, each.name))

        return [pair for pair in walk(self.frame.schema, ()) if not pair[0][0].startswith("_netab_")]

    def _matches(self, name: str) -> list[Field]:
        found = [field for field, _ in self._types if ".".join(field).strip().lower() == name.strip().lower()]
        return [field for field in found if len(field) == min(map(len, found))]

    def has(self, name: str) -> bool:
        return name in self.spec.columns or bool(self._matches(name))

    def stores(self, name: str) -> bool:
        return len(self._matches(self.spec.columns.get(name, name))) == 1

    def field(self, name: str) -> Field:
        """Case and surrounding spaces do not matter, and `a.b` is also the field b of the struct a."""
        wanted = self.spec.columns.get(name, name)
        matches = self._matches(wanted)
        if len(matches) > 1:
            raise InputError(f"{self.name}: {self.spec.place} has the column {wanted!r} twice")
        if not matches:
            headless = " If the first line is an edge, set `header: false`." * (self.name == "edges" and self.is_text)
            raise InputError(
                f"{self.name}: {self.spec.place} has no column {wanted!r}. "
                f"{suggest(wanted, ('.'.join(field) for field, _ in self._types))} "
                f"To use another column, set {key_of(self.name)}.columns.{headless}"
            )
        return matches[0]

    def own_name(self, name: str) -> str:
        return ".".join(self.field(name))

    def named_in(self, text: str) -> list[Field]:
        """The fields whose names occur in a text, which includes all that it could refer to."""
        names = ((field, re.escape(field[-1].strip()).replace("`", "``?")) for field, _ in self._types)
        return [field for field, name in names if name and re.search(rf"(?<!\w){name}(?!\w)", text, re.IGNORECASE)]

    def raw(self, name: str) -> Column:
        return F.expr(self._exact(self.field(name)))

    def _exact(self, field: Field) -> str:
        """Only the config's own SQL compares by a column's collation."""
        return without_collation(_sql(field), dict(self._types).get(field))

    def kind(self, name: str) -> T.DataType:
        return dict(self._types)[self.field(name)]

    # Reading a column in the way that its role needs

    def id(self, name: str) -> Column:
        """A long or a string; never a float, in which long ids would merge."""
        what = f"{self.name}: column {name!r}"
        cell = self._exact(self.field(name))
        value = cells.as_id(cell, self.kind(name), self.null_words, what)
        if self.is_text and isinstance(self.kind(name), T.StringType):
            unclosed = refuse_sql(f"{what} has a line break in an id; is a quote not closed?")
            value = f"if(contains({cell}, char(10)), {unclosed}, {value})"
        return F.expr(value)

    def text(self, name: str) -> Column:
        """Null where blank. A whole number has no decimals, and a boolean has one spelling."""
        text = cells.as_text(f"string({self._exact(self.field(name))})", self.null_words if self.is_text else [""])
        whole = rf"regexp_replace({text}, r'^(-?\d+)\.0$', '$1')"
        return F.expr(f"if(lower({text}) IN ('true', 'false'), lower({text}), {whole})")

    def place_among(self, name: str, choices: Sequence[str]) -> Column:
        """The number of the choice that a cell names, such as an arm; null if none.

        The cell is read as `text`, unless it is written just as a choice is. A choice may be called `None`.
        """
        written = F.trim(self.raw(name).cast("string"))
        return index_in(choices, F.when(written.isin(list(choices)), written).otherwise(self.text(name)))

    def number(self, name: str) -> Column:
        """A double: null where blank, and NaN where the cell is not a number."""
        return self.as_number(self.field(name), f"column {name!r}")

    def as_number(self, field: Field, what: str = "") -> Column:
        kind = dict(self._types)[field] if len(field) > 1 else self.frame.schema[field[0]].dataType
        if isinstance(kind, T.NumericType | T.BooleanType | T.NullType):
            return _column(field).cast("double")
        if not isinstance(kind, T.StringType):
            raise InputError(f"{self.name}: {what} is {kind.simpleString()}, not a number")
        given = {".": f"'{cells.GROUPED}'", ",": "','", None: DECIMAL if self.is_text else "''"}
        return F.expr(cells.as_number(self._exact(field), self.null_words, given[self.spec.decimal]))

    def not_numbers(self, name: str) -> str:
        """The sentence that refuses a column with text, NaN or infinity in it."""
        sample = examples(self.frame.where(cells.not_finite(self.number(name))), self.raw(name))
        hint = self._decimal_hint if re.search(r"\d[.,]\d", sample) else ""
        return f"column {name!r} has values that are not finite numbers, such as {sample}.{hint}"

    @property
    def _decimal_hint(self) -> str:
        return f" If a comma or point could mark either thousands or decimals, set {key_of(self.name)}.decimal."

    def times(self, field: Field, *, allow_blanks: bool = True) -> Times:
        text = F.expr(cells.as_text(f"trim(string({self._exact(field)}))", self.null_words))
        try:
            return read_times(self.frame, text, self.spec.date_order, allow_blanks=allow_blanks)
        except ValueError as error:
            raise self.date_error(".".join(field), error) from None

    def zone_of_midnights(self, field: Field, zone: str) -> str | None:
        """A zone other than `zone` in which a timestamp field holds only midnights, and so means dates."""
        cell, own_zone = _column(field), self.spec.timezone
        if isinstance(dict(self._types)[field], T.TimestampNTZType):
            tests = {own_zone: cell == cell.cast("date").cast("timestamp_ntz")}
        else:
            day = 86400 * 10**6
            tests = {each: F.unix_micros(F.from_utc_timestamp(cell, each)) % day == 0 for each in ("UTC", own_zone)}
        others = (each for each in tests if each != zone)
        return next((each for each in others if self.frame.where(~tests[each]).isEmpty()), None)

    @property
    def zone(self) -> str:
        """That of the experiment, which netab's session is in."""
        return str(self.frame.sparkSession.conf.get("spark.sql.session.timeZone"))

    def date_error(self, name: str, error: ValueError) -> InputError:
        hint = f", or set {key_of(self.name)}.date_order" if "could be" in str(error) else ""
        return InputError(f"{self.name}: column {name!r}: {error}{hint}")

    # The typed frame, which SQL and expectations see

    def kinds(
        self, fields: Collection[Field], meant: Mapping[Field, Collection[str]] | None = None
    ) -> dict[Field, tuple[ColumnType, ...]]:
        """The ways to read those of the fields that are not stored as their type, the best first.

        `meant` has the null words of each field that will be read as text.
        """
        date = self.field("date") if self.stores("date") else ()
        if date in fields and isinstance(self.kind("date"), T.TimestampType):
            rest = self.kinds([field for field in fields if field != date], meant)
            return rest if self.zone_of_midnights(date, self.zone) is None else rest | {date: (ColumnType.DATE,)}
        texts = [field for field, kind in self._types if field in fields and isinstance(kind, T.StringType)]
        if not self.is_text:
            return dict.fromkeys(texts, column_types.ANY_TEXT)
        views = [(_column(field), self.read(field, ColumnType.TEXT), self.as_number(field)) for field in texts]
        found = dict(zip(texts, column_types.survey(self.frame, views), strict=True))
        for field, (ways, blanks) in found.items():
            words = sorted(blanks - {"", *(meant or {}).get(field, ())})
            if ways[0] is ColumnType.TEXT and "" in blanks and words and self.spec.null_words is None:
                self.doubts[".".join(field)] = words
        return {field: ways for field, (ways, _) in found.items()}

    def read(self, field: Field, kind: ColumnType, *, not_null: Collection[str] = ()) -> Column:
        """A field as one of its `kinds`. A cell that is not of the type stops the job."""
        cell = _column(field)
        if isinstance(dict(self._types)[field], T.TimestampType):
            return local_date(cell, meant) if (meant := self.zone_of_midnights(field, self.zone)) else cell
        if kind is ColumnType.TEXT:
            words = ["", *(word for word in self.null_words if word not in not_null)]
            return F.expr(cells.as_text(_sql(field), words)) if self.is_text else cell
        if kind in (ColumnType.DATE, ColumnType.TIME) and self.is_text:
            return self.times(field).date if kind is ColumnType.DATE else self.times(field).instant(self.zone)
        text = F.expr(cells.as_text(f"trim({_sql(field)})", self.null_words))
        start = f"{self.name}: column {'.'.join(field)!r} has values that are not "
        if kind is ColumnType.TIME:
            # Looking at every spelling first would open all the partitions of a warehouse table.
            other = refuse(f"{start}written as 2026-03-01 12:00:00, as SQL needs them, such as '", text, "'")
            return F.when(text.isNotNull(), F.coalesce(F.try_to_timestamp(text), other))
        if kind is ColumnType.BOOLEAN:
            neither = refuse(f"{start}true or false, such as '", text, "'")
            return F.when(text.isNotNull(), F.coalesce(F.expr(cells.as_boolean(_sql(field))), neither))
        number = self.as_number(field)
        bad = refuse(f"{start}finite numbers, such as '", F.substring(cell, 1, 120), f"'.{self._decimal_hint}")
        value = F.when(cells.not_finite(number), bad).otherwise(number).cast(kind.value)
        return (
            F.when(text.rlike(r"^-?\d{1,38}$"), text.cast(kind.value)).otherwise(value)
            if kind is ColumnType.LONG_ID
            else value
        )

    def visible(self, replaced: Mapping[Field, Column]) -> list[Column]:
        """The table's own columns, with some fields replaced."""
        columns = {name: F.col(quote(name)) for name in self.columns}
        for (top, *inner), value in replaced.items():
            columns[top] = columns[top].withField(".".join(map(quote, inner)), value) if inner else value
        return [column.alias(name.strip()) for name, column in columns.items()]


def _column(field: Field) -> Column:
    return F.col(_sql(field))


def _sql(field: Field) -> str:
    return ".".join(map(quote, field))
