"""The settings of a session that can change what is read or written, or stall the sums, and netab's values for them.

The others are the caller's: those that size the work, name catalogs and credentials, or only let a read succeed.
"""

from __future__ import annotations

from typing import NamedTuple

SQL, DELTA = "spark.sql.", "spark.databricks.delta."
PARTITION_FILTERS = f"{DELTA}generatedColumn.partitionFilterOptimization.enabled"
ZONE = f"{SQL}session.timeZone"
"""It is the experiment's."""


class Fixed(NamedTuple):
    reason: str
    value: str | None
    """None is Spark's own default."""
    prefix: str
    names: str
    """One that ends in a dot stands for all that start with it."""


FIXED = [
    Fixed(
        "rows would be skipped",
        None,
        SQL,
        "files.ignoreMissingFiles files.ignoreCorruptFiles files.ignoreInvalidPartitionPaths",
    ),
    Fixed(
        "rows would be skipped",
        None,
        SQL,
        "hive.verifyPartitionPath optimizer.metadataOnly parquet.respectSummaryFiles",
    ),
    Fixed("files would be skipped", None, "mapreduce.input.", "pathFilter.class"),
    Fixed(
        "a partition would be found by its folder, and not in the catalog", None, SQL, "hive.manageFilesourcePartitions"
    ),
    Fixed(
        "columns would be matched in another way",
        None,
        SQL,
        "caseSensitive parquet.fieldId.read. hive.caseSensitiveInferenceMode",
    ),
    Fixed("columns would be matched by position", None, "orc.", "force.positional.evolution"),
    Fixed(
        "a stored time would be another", None, SQL, "timestampType datetime.java8API.enabled parquet.int96AsTimestamp"
    ),
    Fixed(
        "a stored time would be another",
        None,
        SQL,
        "parquet.int96TimestampConversion parquet.inferTimestampNTZ.enabled",
    ),
    Fixed("a written time would lose digits", None, SQL, "parquet.outputTimestampType"),
    Fixed("Spark has no type for these times", "true", SQL, "legacy.parquet.nanosAsLong"),
    Fixed(
        "text would be padded or compared in another way",
        None,
        SQL,
        "readSideCharPadding charAsVarchar preserveCharVarcharTypeInfo",
    ),
    Fixed(
        "a broken row would go unseen",
        None,
        SQL,
        "columnNameOfCorruptRecord csv.parser.columnPruning.enabled json.enablePartialResults",
    ),
    Fixed(
        "a cell would be read as other text",
        None,
        SQL,
        "json.enableExactStringParsing binaryOutputStyle jsonGenerator.",
    ),
    Fixed(
        "SQL would be parsed in another way",
        None,
        SQL,
        "parser. ansi. lateralColumnAlias. groupByOrdinal groupByAliases",
    ),
    Fixed(
        "SQL would give other values",
        None,
        SQL,
        "legacy. decimalOperations. mapKeyDedupPolicy function. icu. chunkBase64String.",
    ),
    Fixed("netab's own queries would break", None, SQL, "retainGroupColumns runSQLOnFiles maxPlanStringLength"),
    Fixed(
        "a cell would be refused in a row that a filter drops",
        "true",
        SQL,
        "subexpressionElimination.skipForShortcutExpr",
    ),
    Fixed("batches would be too many, or too large", "16384", SQL, "execution.arrow.maxRecordsPerBatch"),
    Fixed("a batch would be measured after each row", "2147483647", SQL, "execution.arrow.maxBytesPerBatch"),
    Fixed("the JVM would interpret the sums of many metrics", "8000", SQL, "codegen.hugeMethodLimit"),
    Fixed("old partitions would outlive an overwrite", None, SQL, "sources.partitionOverwriteMode"),
    Fixed("one file would be written as several", None, SQL, "files.maxRecordsPerFile"),
    Fixed("a value that does not fit would be written as null", None, SQL, "storeAssignmentPolicy"),
    Fixed("Delta would take a generated day to be in the reader's zone", "false", "", PARTITION_FILTERS),
    Fixed("an old version would be read as the latest", None, DELTA, "stalenessLimit checkLatestSchemaOnRead"),
    Fixed("a write would be skipped as a repeat", None, DELTA, "write.txnAppId write.txnVersion"),
    Fixed("a write would change the table's columns, or other rows", None, DELTA, "schema.autoMerge. replaceWhere."),
    Fixed("a partition's time would be written with no zone", None, DELTA, "write.utcTimestampPartitionValues"),
    Fixed("Iceberg would read a branch, or stage a write", None, "spark.wap.", "branch id"),
    Fixed("every read and write would get these options", None, "spark.datasource.", "iceberg. delta."),
]


def wanted_settings(in_force: set[str], zone: str) -> dict[str, str | None]:
    """What to change in a session in which these keys are set."""
    wanted: dict[str, str | None] = {}
    for fixed in sorted(FIXED, key=lambda fixed: fixed.value is not None):
        for name in (fixed.prefix + each for each in fixed.names.split()):
            keys = [key for key in in_force if key == name or (name.endswith(".") and key.startswith(name))]
            # These say how dates before 1582 were written, which no experiment has.
            wanted |= {key: fixed.value for key in (keys if fixed.value is None else [name]) if "Rebase" not in key}
    return wanted | {ZONE: zone}
