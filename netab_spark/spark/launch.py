"""The packages and settings that a Spark which netab starts needs for the tables in a config."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from netab_spark.config.model import Config
from netab_spark.config.tables import Output, TableSpec
from netab_spark.spark.packages import DELTA_SETTINGS, coordinates, in_local_maven, spark_jars

log = logging.getLogger(__name__)

_JAR_NAMES = {"delta": "delta-spark", "iceberg": "iceberg-spark", "s3": "hadoop-aws"}
_IN_SETTINGS = {"delta": "io.delta.sql", "iceberg": "org.apache.iceberg.spark", "s3": "s3a://"}
_JAR_SETTINGS = ("spark.jars", "spark.jars.packages", "spark.driver.extraClassPath")
_PLAIN_FILE = re.compile(r"\.(parquet|pq|orc|mtx|csv|tsv|txt|json|jsonl|ndjson|gz|bz2)$", re.IGNORECASE)


def launch_settings(configs: Sequence[Config]) -> dict[str, str]:
    """These add to the user's own `spark-defaults.conf`. A package that the user provides is left to them."""
    own, arguments = _user_settings(), os.environ.get("PYSPARK_SUBMIT_ARGS", "")
    provided = " ".join([arguments, *(own.get(key, "") for key in _JAR_SETTINGS), *_jars_at_hand(own)])
    needed = {package for config in configs for package in _needs(config, guess=_JAR_NAMES["s3"] not in provided)}
    needed |= {package for package, sign in _IN_SETTINGS.items() if sign in " ".join([arguments, *own.values()])}
    missing = [package for package in sorted(needed) if _JAR_NAMES[package] not in provided]

    settings: dict[str, str] = {}

    def add(key: str, values: Sequence[str], separator: str = ",") -> None:
        if values:
            settings[key] = separator.join(filter(None, [settings.get(key, own.get(key)), *values]))

    is_local = own.get("spark.master", "local").startswith("local")
    for package in missing:
        artifacts = coordinates(package)
        jars = [in_local_maven(artifact) for artifact in artifacts]
        if not all(jar.is_file() for jar in jars):
            log.info("Spark will fetch %s, unless it has done so before", artifacts[0])
            add("spark.jars.packages", artifacts)
        elif is_local:
            add("spark.driver.extraClassPath", list(map(str, jars)), os.pathsep)
        else:
            add("spark.jars", [jar.as_uri() for jar in jars])
    if "delta" in needed:
        extensions, catalog = DELTA_SETTINGS
        add(extensions, [] if DELTA_SETTINGS[extensions] in own.get(extensions, "") else [DELTA_SETTINGS[extensions]])
        add(catalog, [] if catalog in own else [DELTA_SETTINGS[catalog]])
        # Delta replays a log in 50 tasks, which suits a cluster.
        tasks = "spark.databricks.delta.snapshotPartitions"
        add(tasks, ["1"] if is_local and tasks not in own else [])
    return settings


def _needs(config: Config, *, guess: bool) -> Iterator[str]:
    """A folder on S3 cannot be looked into yet. With `guess`, it may be a table of either format."""
    tables = list(config.tables.given.values())
    places: list[TableSpec | Output] = [*tables, *([config.output] if config.output else [])]
    yield from (place.format for place in places if place.format in ("delta", "iceberg"))
    yield from ("iceberg" for spec in tables if spec.pin in ("tag", "branch"))
    if any(str(path).startswith("s3a:") for path in (config.store, *(place.path for place in places))):
        yield "s3"
    folders = [spec.path for spec in tables if spec.path and not spec.format and not _PLAIN_FILE.search(spec.path)]
    for path in folders + ([f"{config.output.path}/results"] if config.output and config.output.path else []):
        local = Path(re.sub("^file:(//)?|#[^/]*$", "", path))
        if path.startswith("s3a:") and guess and path in folders:
            yield from ("delta", "iceberg")
        elif local.is_absolute() and os.path.isdir(local / "_delta_log"):
            yield "delta"
        elif local.is_absolute() and any(local.glob("metadata/*.metadata.json*")):
            yield "iceberg"


def _user_settings() -> dict[str, str]:
    file = Path(os.environ.get("SPARK_CONF_DIR") or spark_jars().parent / "conf") / "spark-defaults.conf"
    text = file.read_text().replace("\\\n", "") if file.is_file() else ""
    return {
        key: value.strip() for key, value in re.findall(r"^[ \t]*(spark\.[^\s=:]+)[ \t=:]+(.*)$", text, re.MULTILINE)
    }


def _jars_at_hand(own: dict[str, str]) -> Iterator[str]:
    entries = own.get("spark.driver.extraClassPath", "").split(os.pathsep)
    for folder in (spark_jars(), *(Path(entry[:-1]) for entry in entries if entry.endswith("*"))):
        yield from (jar.name for jar in folder.glob("*.jar"))
