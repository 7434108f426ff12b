"""Whether a piece of the user's SQL is sure to give the same answer on the same rows."""

from __future__ import annotations

import re

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from netab_spark.fingerprint import Unsure

_STEADY = """
abs array array_contains ascii btrim cbrt ceil ceiling char_length coalesce concat concat_ws contains date_add
date_diff date_format date_part date_sub date_trunc datediff day dayofmonth dayofweek dayofyear element_at endswith
exp extract floor from_unixtime from_utc_timestamp get get_json_object greatest hash hour if ifnull ilike initcap
instr isnan isnotnull isnull lcase least left length like ln locate log log10 log1p log2 lower lpad ltrim make_date
md5 minute mod month named_struct nanvl nullif nvl nvl2 pmod pow power quarter regexp regexp_extract regexp_like
regexp_replace replace right rint rlike round rpad rtrim second sha2 sign signum size split split_part sqrt startswith
struct substr substring substring_index timestamp_micros timestamp_millis timestamp_seconds to_date to_timestamp
to_utc_timestamp translate trim trunc try_add try_divide try_element_at try_multiply try_subtract try_to_timestamp
ucase unix_date unix_micros unix_millis unix_seconds upper weekday weekofyear xxhash64 year bigint boolean date double
float int smallint string timestamp tinyint
"""
_SYNTAX = """
and as between case cast char decimal distinct div else end false from ilike in interval is like not null or rlike
then true try_cast varchar when
"""
_TOKEN = re.compile(
    r"""(?P<text>'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")|\d[\w.]*|(?P<name>`(?:[^`]|``)+`|[^\W\d]\w*)(?P<call>\s*\()?""",
    re.DOTALL,
)
_NOT_FOLLOWED = re.compile(
    r"\$\{|--|/\*|\b(select|table|values|with)\b|\br['\"][^'\"]*\\['\"]|\.\s*[\w`]+\s*\(", re.IGNORECASE
)
_CLOCK = re.compile(r"""(?i).\s*(now|today|yesterday|tomorrow|T?\d\d?:\d)""")


def doubt_about(sql: str | None, spark: SparkSession) -> Unsure | None:
    """Why this SQL might give another answer on the same rows. Only what is known to be steady passes."""
    if found := _NOT_FOLLOWED.search(sql or ""):
        return Unsure(f"netab does not follow SQL with {found[0]!r}")
    for text, name, call in dict.fromkeys(_TOKEN.findall(sql or "")):
        word = name.strip("`").lower()
        if text and _CLOCK.match(text):
            return Unsure(f"{text} may depend on when it is read")
        if not name or name.lower() in _SYNTAX.split():
            continue
        if call and not (word in _STEADY.split() and _is_built_in(word, spark)):
            return Unsure(f"the function {name} may change")
        if not call and _needs_no_table(name, spark):
            return Unsure(f"{name} is not a column, and may change")
    return None


def _is_built_in(function: str, spark: SparkSession) -> bool:
    """A temporary function can take a built-in one's name."""
    lines = [row[0] for row in spark.sql(f"DESCRIBE FUNCTION `{function}`").collect()]
    return any(line.startswith("Class: org.apache.spark.sql.catalyst.") for line in lines)


def _needs_no_table(name: str, spark: SparkSession) -> bool:
    """As a variable of the session does, or `current_date`."""
    try:
        return bool(spark.sql(f"SELECT {name}").columns)
    except AnalysisException:
        return False
