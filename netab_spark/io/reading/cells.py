"""What one cell means. Ids, filters, metrics, covariates, segments and expectations all read cells here.

The functions take and give SQL, which Spark gets in one call. Built from Column objects, each would take hundreds.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from netab_spark.errors import InputError
from netab_spark.io.frames import refuse_sql, text_sql

NULL_WORDS = (
    "", "NULL", "null", "Null", "(null)", "(NULL)", "<null>", "[NULL]", "\\N", "None", "NONE", "nil", "undefined",
    "NA", "N/A", "n/a", "#N/A", "<NA>", "NaT", "NaN", "nan",
)  # fmt: skip
NOT_A_NUMBER = ("NaN", "nan")
"""A missing id or text, as pandas writes it. As a number it is refused."""
TRUE, FALSE = ("true", "yes", "t", "y", "on"), ("false", "no", "f", "n", "off")

UNSURE = "?"
"""The decimal mark of a file in which 1.234 might be a thousand and more."""
GROUPED = ",."
"""That of a file with a cell such as 1,234.5, which shows both marks."""

_EXACT_BELOW: dict[T.DataType, int] = {T.DoubleType(): 2**53, T.FloatType(): 2**24}


def _number_pattern(point: str, comma: str, doubtful: str = "") -> str:
    """A number with this decimal `point` and thousands `comma`, perhaps with a sign of currency or percent, or in an
    accountant's brackets. The marks in `doubtful` are not trusted alone before three digits."""
    plain = rf"(\d+[{point}]?\d*|[{point}]\d+)([eE][+-]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(([{comma}\h\x27\u2019]\d{{3}})+|([{comma}]\d\d)+[{comma}]\d{{3}})([{point}]\d+)?"
    sure = rf"(?![1-9]\d{{0,2}}[{doubtful}]\d{{3}}(?![\d.,eE]))" if doubtful else ""
    digits, unit = f"{sure}({plain}|{grouped})", r"(\h*[\p{Sc}%]\h*)?"
    return rf"^(([+\u2212-]?{unit}|{unit}[+\u2212-]){digits}{unit}|\({unit}{digits}{unit}\))$"


_PATTERNS = {
    ",": _number_pattern(",", "."),
    GROUPED: _number_pattern(".", ","),
    UNSURE: _number_pattern(".", ",", ".,"),
}


def _one_of(text: str, words: Iterable[str]) -> str:
    return f"{text} IN ({', '.join(map(text_sql, words))})"


def as_text(cell: str, null_words: Sequence[str]) -> str:
    return f"if({_one_of(f'trim({cell})', null_words)}, NULL, {cell})"


def as_boolean(cell: str) -> str:
    """Null where the text is not a spelling of true or false."""
    true, false = (_one_of(f"lower(trim({cell}))", words) for words in ((*TRUE, "1", "1.0"), (*FALSE, "0", "0.0")))
    return f"CASE WHEN {true} THEN true WHEN {false} THEN false END"


def as_number(cell: str, null_words: Sequence[str], mark: str) -> str:
    """A double: null where blank, and NaN where the text is not a number. `mark` gives its file's decimal mark."""
    cases = " ".join(f"WHEN '{each}' THEN r'{pattern}'" for each, pattern in _PATTERNS.items())
    pattern = f"CASE {mark} {cases} ELSE r'{_number_pattern('.', ',', ',')}' END"
    pointed = f"translate({cell}, '(\u2212.,', if({mark} = ',', '--,.', '--.,'))"
    blank = _one_of(f"trim({cell})", (word for word in null_words if word not in NOT_A_NUMBER))
    return rf"""CASE
        WHEN {cell} IS NULL OR {blank} THEN NULL
        WHEN {mark} NOT IN (',', '{UNSURE}') AND {cell} RLIKE r'^\d+(\.\d+)?$' THEN double({cell})
        WHEN trim({cell}) RLIKE {pattern}
        THEN double(regexp_replace({pointed}, r'[^\d.eE+-]', '')) / if(contains({cell}, '%'), 100, 1)
        ELSE coalesce(double({as_boolean(cell)}), double('NaN'))
    END"""


def as_id(cell: str, kind: T.DataType, null_words: Sequence[str], what: str) -> str:
    """A long or a string. An id that passed through a float is read if no digit can have been lost."""
    lost = refuse_sql(f"{what} has an id whose digits were lost or that is not whole, such as ", f"string({cell})")
    if isinstance(kind, T.IntegralType):
        return f"bigint({cell})"
    if kind in _EXACT_BELOW:
        exact = f"abs({cell}) < {_EXACT_BELOW[kind]} AND {cell} = rint({cell})"
        return f"CASE WHEN {cell} IS NULL OR isnan({cell}) THEN NULL WHEN {exact} THEN bigint({cell}) ELSE {lost} END"
    if isinstance(kind, T.DecimalType):
        return f"if({cell} % 1 != 0, {lost}, string(cast({cell} AS decimal(38, 0))))"
    if not isinstance(kind, T.StringType | T.NullType):
        raise InputError(f"{what} is {kind.simpleString()}; ids must be whole numbers or text")
    text, number = f"trim({cell})", f"double({cell})"
    # A spreadsheet rounds from 12 digits on, and writes E+. Java writes no plus, and drops only zeros.
    shown = rf"length(regexp_replace({cell}, r'[eE].*|\D', ''))"
    rounded = rf"contains({cell}, '+') AND abs({number}) >= if({shown} = 1, 1e11, power(10, {shown}))"
    return rf"""CASE
        WHEN {cell} IS NULL OR {_one_of(text, null_words)} THEN NULL
        WHEN NOT (contains({cell}, '.') OR contains({cell}, ',') OR contains({cell}, '+')) THEN {text}
        WHEN {text} RLIKE r'^-?(\d{{16,}}\.0|[1-9](\.\d+[eE]\+?|[eE]\+)\d{{1,3}})$'
        THEN if(abs({number}) >= {2**53} OR {number} != rint({number}) OR {rounded}, {lost}, string(bigint({number})))
        WHEN {text} RLIKE r'^[1-9]\d{{0,2}}(,\d{{3}})+$' THEN replace({text}, ',', '')
        ELSE regexp_replace({text}, r'^(-?(0|[1-9]\d*))(\.0+|,00?)$', '$1')
    END"""


def not_finite(number: Column) -> Column:
    return F.isnan(number * 0)
