"""The user's own expectations."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from netab_spark.expectations.check import check_expectations
from netab_spark.table_checks.context import WithTables
from netab_spark.validation.contracts import Health


def check(context: WithTables) -> Iterator[Health]:
    config, date = context.config, context.analysis.date
    dated = ("outcomes", *config.tables.facts, *config.fact_tables, "triggers", "current_edges")
    firsts = dict.fromkeys(dated, config.start_date) | {"predictions": date}
    for name in dict.fromkeys(each.table for each in config.expectations):
        source = context.inputs.experiment.tables[name]
        table = source.open()
        if name in firsts and (table.has("date") or (name != "predictions" and table.has("timestamp"))):
            table = table.where(source.days(table, config.timezone).between(firsts[name], date))
        metrics = config.metrics_of(context.facts[name].rows.series) if name in context.facts else None
        found = check_expectations(table, [each for each in config.expectations if each.table == name])
        yield from (replace(row, bears_on=metrics) for row in found)
