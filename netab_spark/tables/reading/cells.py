"""What one cell means. Ids, filters, metrics, covariates, segments and expectations all read cells here."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.errors import InputError
from netab_spark.tables.frames import refuse

NULL_WORDS = (
    "", "NULL", "null", "Null", "(null)", "(NULL)", "<null>", "[NULL]", "\\N", "None", "NONE", "nil", "undefined",
    "NA", "N/A", "n/a", "#N/A", "<NA>", "NaT",
)  # fmt: skip
NOT_A_NUMBER = ("NaN", "nan")
"""A missing id or text, as pandas writes it. As a number it is refused."""
TRUE, FALSE = ("true", "yes", "t", "y", "on"), ("false", "no", "f", "n", "off")
UNSURE = "?"
"""The decimal mark of a file in which 1.234 might be a thousand and more."""

GROUPED = ",."
"""That of a file with a cell such as 1,234.5, which shows both marks."""

_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_GROUPED = r"^[+-]?[1-9]\d{0,2}(([, \u00a0\u202f\u2009'\u2019]\d{3})+|(,\d\d)+,\d{3})(\.\d+)?$"
_SIGN = r"[\s\u00a0\u202f]*[\p{Sc}%][\s\u00a0\u202f]*"
_SCIENTIFIC = r"^-?[1-9](\.\d+[eE]\+?|[eE]\+)\d{1,3}$"
_EXACT_BELOW: dict[T.DataType, int] = {T.DoubleType(): 2**53, T.FloatType(): 2**24}


def as_text(cell: Column, null_words: Sequence[str]) -> Column:
    return F.when(~F.trim(cell).isin(*null_words, *(NOT_A_NUMBER if "NULL" in null_words else ())), cell)


def as_boolean(text: Column) -> Column:
    """Null where the text is not a spelling of true or false."""
    word = F.lower(F.trim(text))
    return F.when(word.isin(*TRUE, "1", "1.0"), True).when(word.isin(*FALSE, "0", "0.0"), False)


def as_number(cell: Column, null_words: Sequence[str], mark: Column, *, mark_is_given: bool) -> Column:
    """A double: null where blank, and NaN where the text is not a number. `mark` is its file's decimal mark."""
    text = F.trim(cell)
    # Signs of currency and percent go; an accountant's brackets and a typesetter's minus become a minus.
    bare = F.regexp_replace(F.translate(text, "\u2212", "-"), rf"^([(+-]?){_SIGN}|{_SIGN}(\)?)$", "$1$2")
    bare = F.regexp_replace(bare, r"^\((\d.*)\)$", "-$1")
    pointed = F.when(mark == ",", F.translate(bare, ".,", ",.")).otherwise(bare)
    # "1,234" could be either. It is read when the config gives the mark, or the cell or its file settles it.
    settled = F.lit(mark_is_given) | mark.isin(GROUPED, ",") | ~pointed.rlike(r"^[+-]?\d+,\d{3}$")
    doubtful = (mark == UNSURE) & bare.rlike(r"^[+-]?[1-9]\d{0,2}\.\d{3}$")
    digits = F.regexp_replace(pointed, r"[^\d.eE+-]", "")
    return (
        F.when(~mark.isin(",", UNSURE) & text.rlike(_PLAIN), text.cast("double"))
        .when(text.isNull() | text.isin(*null_words), F.lit(None))
        .when(
            (pointed.rlike(_PLAIN) & ~doubtful) | (pointed.rlike(_GROUPED) & settled),
            digits.cast("double") / F.when(text.contains("%"), 100).otherwise(1),
        )
        .otherwise(F.coalesce(as_boolean(text).cast("double"), F.lit(float("nan"))))
    )


def as_id(cell: Column, kind: T.DataType, null_words: Sequence[str], what: str) -> Column:
    """A long or a string. An id that passed through a float is read if no digit can have been lost."""
    lost = refuse(f"{what} has an id whose digits were lost or that is not whole, such as ", cell.cast("string"))
    if isinstance(kind, T.IntegralType):
        return cell.cast("long")
    if kind in _EXACT_BELOW:
        exact = F.when((F.abs(cell) < _EXACT_BELOW[kind]) & (cell == F.rint(cell)), cell.cast("long")).otherwise(lost)
        return F.when(cell.isNotNull() & ~F.isnan(cell), exact)
    if isinstance(kind, T.DecimalType):
        return F.when(cell % 1 != 0, lost).otherwise(cell.cast("decimal(38, 0)").cast("string"))
    if not isinstance(kind, T.StringType | T.NullType):
        raise InputError(f"{what} is {kind.simpleString()}; ids must be whole numbers or text")
    text = F.trim(cell.cast("string"))
    marked = text.contains(".") | text.contains(",") | text.contains("+")
    return F.when(marked, _whole_number_text(text, lost)).otherwise(as_text(text, null_words))


def _whole_number_text(text: Column, lost: Column) -> Column:
    """`12.0`, `1,234,567` and `1.2345678E7` as plain digits. Any other text stays as it is."""
    number = text.cast("double")
    shown = F.length(F.regexp_replace(text, r"[eE].*|\D", ""))
    digits = number.cast("long").cast("string")
    # A spreadsheet rounds from 12 digits on, and writes E+. Java writes no plus, and drops only zeros.
    complete = (shown >= F.length(digits)) | ~text.contains("+") | ((shown == 1) & (F.abs(number) < 1e11))
    exact = F.when((F.abs(number) < 2**53) & (number == F.rint(number)), F.when(complete, digits))
    return (
        F.when(text.rlike(r"^-?\d{16,}\.0$"), F.when(F.abs(number) < 2**53, digits).otherwise(lost))
        .when(text.rlike(r"^-?(0|[1-9]\d*)(\.0+|,0{1,2})$"), F.regexp_replace(text, r"[.,]0+$", ""))
        .when(text.rlike(r"^[1-9]\d{0,2}(,\d{3})+$"), F.translate(text, ",", ""))
        .when(text.rlike(_SCIENTIFIC), F.coalesce(exact, lost))
        .otherwise(text)
    )


def not_finite(number: Column) -> Column:
    return F.isnan(number * 0)
