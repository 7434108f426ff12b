"""Looks at the tables, and writes the config with a comment on each guess."""

from __future__ import annotations

import datetime as dt
import logging
import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml
from pyspark.sql import SparkSession

from netab_spark.config.load import anchor, load_config
from netab_spark.config.tables import NO_CLUSTERS, OWN_TABLES, TableSpec
from netab_spark.errors import ConfigError, InputError
from netab_spark.init import guess, schemes
from netab_spark.io.frames import spark_errors
from netab_spark.io.reading.table import Table
from netab_spark.io.sources.find import find_source
from netab_spark.io.sources.listing import format_of
from netab_spark.spark.isolation import own_session
from netab_spark.spark.session import get_session
from netab_spark.units.listing import RowDates

log = logging.getLogger(__name__)

TABLES = ("edges", "clusters", "assignments", "outcomes", "covariates")
PRE_DAYS = 7
HALVES = {"control": 0.5, "treatment": 0.5}
WRITTEN_BY = {"clusters": "`netab design --write` or `netab cluster`", "assignments": "`netab assign`"}

ABOUT = {
    "sum": "each unit's sum",
    "conversion": "only 0 and 1, so whether a unit ever did it",
    "count": "the rows look like events, so they are counted",
    "active_days": "the days on which a unit has an event",
}


@dataclass(frozen=True)
class Setting:
    key: tuple[str, ...]
    value: Any
    why: str = ""
    """Given for a guess."""


def write_first_config(
    path: Path, given: Mapping[str, str], start: dt.date, randomized_by: str | None = None
) -> list[dict[str, str]]:
    """Returns the guesses."""
    if os.path.lexists(path):
        raise ConfigError(f"{path} exists already; `netab init` replaces no file")
    if randomized_by == "unit" and "clusters" in given:
        raise ConfigError(NO_CLUSTERS)
    places = {name: _place(text) for name, text in given.items()}
    tables: dict[str, Any] = {name: places[name] for name in TABLES if name in places}
    tables["facts"] = {name: places[name] for name in places if name not in TABLES}
    head = {"experiment": path.stem, "start_date": start}
    draft = head | {"control": "control", "arms": HALVES, "tables": tables, "metrics": {"any": {"column": "any"}}}
    with own_session(get_session(load_config(draft), one_job=True), "UTC") as spark, spark_errors():
        settings = [Setting((key,), value) for key, value in head.items()] + _look(
            spark, places, path, start, randomized_by
        )
    text = _as_yaml(settings)
    config = load_config(yaml.safe_load(text))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror}") from None
    following, name = "check" if "assignments" in given else "power", shlex.quote(str(path))
    if "clusters" not in given and not config.by_unit:
        following, name = "design", f"{name} --write (or, with no outcomes before the start, netab cluster {name})"
    log.info("wrote %s. Check the guesses in it; next, run: netab %s %s", path, following, name)
    return [{"key": ".".join(each.key), "guess": _inline(each.value), "why": each.why} for each in settings if each.why]


def name_facts(texts: Sequence[str]) -> dict[str, str]:
    """Each is a place, perhaps after `name=`. The name is otherwise that of its file or table."""
    named: dict[str, str] = {}
    for text in texts:
        given = None if os.path.exists(text) else re.fullmatch(r"(\w+)=(.+)", text)
        own = text.rpartition(".")[2] if "table" in _place(text) else Path(text).name.partition(".")[0]
        name, place = given.groups() if given else (own, text)
        if not name or name in (*named, *OWN_TABLES):
            raise ConfigError(f"--facts: the name {name!r} is taken; write NAME={place}")
        named[name] = place
    return named


def _place(text: str) -> dict[str, str]:
    is_table = re.fullmatch(r"\w+(\.\w+)+", text) and not format_of(text) and not os.path.exists(text)
    return {"table": text} if is_table else {"path": anchor(text, Path.cwd())}


def _look(
    spark: SparkSession, places: Mapping[str, dict[str, str]], path: Path, start: dt.date, randomized_by: str | None
) -> list[Setting]:
    specs = {name: _mapped(spark, name, TableSpec.model_validate(place)) for name, place in places.items()}
    sources = {name: find_source(spark, name, spec) for name, spec in specs.items()}
    tables = {name: source.open() for name, source in sources.items()}
    facts, pre_days = ["outcomes", *(name for name in places if name not in TABLES)], PRE_DAYS
    metrics: dict[str, dict[str, Any]] = {}
    for name in facts:
        days = sources[name].days(tables[name], "UTC")
        first, last = days.extent(tables[name], before=start)
        pre_days = min((start - first).days, pre_days) if first and last == start - dt.timedelta(1) else 0
        for own, metric in guess.metrics(tables[name], days).items():
            named = f"{name}_{own}" if own in metrics else own
            metrics[named] = metric if name == "outcomes" else {"table": name, **metric}
    lists_units = "assignments" in tables and tables["assignments"].has("unit_id") and "clusters" not in tables
    by_unit = randomized_by == "unit" if randomized_by else lists_units
    why = "" if randomized_by else "the assignments list units, and no clusters were given"
    to_write = ["assignments", *["clusters"] * (not by_unit)]
    if by_unit and "assignments" in tables and (entry := guess.entry(tables["assignments"])):
        specs["assignments"] = specs["assignments"].model_copy(update={"columns": specs["assignments"].columns | entry})
        tables["assignments"] = replace(tables["assignments"], spec=specs["assignments"])
    if by_unit and "assignments" in tables and (dated := RowDates.of(tables["assignments"], are_entries=True).column):
        why = "; ".join(
            filter(None, [why, f"each unit counts from its first {tables['assignments'].own_name(dated)!r}"])
        )
    return [
        *([Setting(("randomized_by",), "unit", why)] if by_unit else []),
        *_scheme(tables),
        *(_table(name, specs.get(name), path) for name in TABLES if name in specs or name in to_write),
        *(_table(name, specs[name], path) for name in facts[1:]),
        *(Setting(("metrics", name), metric, _about(metric)) for name, metric in metrics.items()),
        *_segments(tables.get("covariates")),
        Setting(("network", "enabled"), True),
        Setting(("network", "pre_days"), pre_days, "days of outcomes before the start, which narrow the intervals"),
        Setting(("output",), "warehouse"),
    ]


def _mapped(spark: SparkSession, name: str, spec: TableSpec) -> TableSpec:
    source = find_source(spark, name, spec)
    try:
        source.open()
        return spec
    except InputError:
        # If the table cannot be read at all, this says so again.
        found = guess.roles(Table(name, spec, source.read()))
    return spec.model_copy(update={"columns": {role: own for role, own in found.items() if role != own.lower()}})


def _scheme(tables: Mapping[str, Table]) -> list[Setting]:
    if "assignments" not in tables:
        return [Setting(("control",), "control"), Setting(("arms",), HALVES, "the chance of each arm")]
    guesses = schemes.guesses(tables["assignments"], tables.get("clusters"))
    return [Setting((key,), value, why) for key, (value, why) in guesses.items()]


def _segments(covariates: Table | None) -> list[Setting]:
    names = guess.segments(covariates) if covariates else []
    return [Setting(("segments",), names, "the covariates that have only a few values")] if names else []


def _table(name: str, spec: TableSpec | None, config: Path) -> Setting:
    if spec is None:
        return Setting(("tables", name), f"{config.stem}-{name}.parquet", f"{WRITTEN_BY[name]} will write this")
    value: dict[str, Any] = spec.model_dump(exclude_defaults=True)
    if str(spec.path).startswith("file://"):
        value["path"] = os.path.relpath(spec.place, config.absolute().parent)
    why = "columns matched by their names, or else by their order" if spec.columns else ""
    return Setting(
        ("tables", name) if name in TABLES else ("tables", "facts", name),
        value["path"] if list(value) == ["path"] else value,
        why,
    )


def _about(metric: Mapping[str, Any]) -> str:
    ratio = "a ratio of two columns" if isinstance(metric.get("denominator"), str) else "the mean over the rows"
    what = ratio if "numerator" in metric else ABOUT[metric.get("type", "sum")]
    return what + ("; by its name, less is better" if "direction" in metric else "")


def _inline(value: Any) -> str:
    listed = yaml.safe_dump([value], default_flow_style=True, sort_keys=False, allow_unicode=True, width=10**6)
    return listed.strip()[1:-1]


def _as_yaml(settings: list[Setting]) -> str:
    lines, section = ["# Written by `netab init`. Each comment marks a guess."], None
    for setting in settings:
        *parents, key = setting.key
        if parents and parents != section:
            lines.append(f"{'  ' * (len(parents) - 1)}{parents[-1]}:")
        section, comment = parents, f"  # {setting.why}" if setting.why else ""
        lines.append(f"{'  ' * len(parents)}{_inline(key)}: {_inline(setting.value)}{comment}")
        if setting.key == ("start_date",):
            lines.append(
                f"# end_date: {setting.value + dt.timedelta(13)}  # fix this before the start, for narrower intervals"
            )
    return "\n".join(lines) + "\n"
