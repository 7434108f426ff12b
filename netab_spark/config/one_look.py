"""A config for `analyze`, which has one total for each unit and looks once."""

from __future__ import annotations

from collections.abc import Iterator

from netab_spark.config.fields import TRIGGERED
from netab_spark.config.load import ConfigLike, load_config
from netab_spark.config.metrics import Series
from netab_spark.config.model import Config
from netab_spark.errors import ConfigError

WORK_IT_OUT = "Work out each unit's total yourself, and name only its `column`"


def load_for_one_look(source: ConfigLike) -> Config:
    config = load_config(source, needs_dates=False)
    if refusals := [f"{key}: {why}" for key, why in dict(_needs_rows_or_days(config)).items()]:
        raise ConfigError("\n".join(refusals))
    return config.model_copy(update={"decision": config.decision.model_copy(update={"sequential": False})})


def _needs_rows_or_days(config: Config) -> Iterator[tuple[str, str]]:
    of_experiment = {
        "phases": config.phases,
        "expectations": config.expectations,
        "network.newcomers": config.network.newcomers,
        "network.train": config.network.train.enabled,
        "decision.segment": config.decision.segment == TRIGGERED,
    }
    for key in filter(of_experiment.get, of_experiment):
        yield key, "this needs the tables' rows or days, which `analyze` does not have. Remove it, or use `score`"
    tables_of: dict[str | None, str] = {}
    for name, metric in config.metrics.items():
        for part in metric.series(name).values():
            for key, cure in _of_series(part):
                yield f"metrics.{name}.{key}", f"this needs rows or days, which `analyze` does not have. {cure}"
            if part.column and (other := tables_of.setdefault(part.column, part.table)) != part.table:
                yield (
                    f"metrics.{name}.table",
                    f"{other} has a column {part.column!r} too, and `units` can hold only one",
                )


def _of_series(part: Series) -> Iterator[tuple[str, str]]:
    yield from ((key, WORK_IT_OUT) for key in ("expression", "where", "days", "since") if getattr(part, key))
    if part.type not in ("sum", "conversion"):
        yield "type", WORK_IT_OUT
    if part.quantile and part.of == "rows":
        yield "quantile", "For a quantile of the units' totals, add `of: units`"
