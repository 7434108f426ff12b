"""From aggregates to the scorecard. Nothing here reads a table."""

from __future__ import annotations

from dataclasses import replace

from netab_spark.aggregate.aggregates import Aggregates, own_sums
from netab_spark.aggregate.analysis import Analysis
from netab_spark.aggregate.jobs import Wanted
from netab_spark.checks import run_checks, sums_for_checks
from netab_spark.results.decided import decisions_of
from netab_spark.results.schema import SCHEMA_VERSION, Row, Scorecard
from netab_spark.scorecard import curves, once_only, periods
from netab_spark.scorecard.consequences import Consequences
from netab_spark.scorecard.record import Stopwatch, TableFindings, run_record
from netab_spark.scorecard.rows import make_rows


def wanted_sums(analysis: Analysis) -> Wanted:
    """All that `conclude` will read."""
    plans = analysis.plans.values() if analysis.is_scored else ()
    usable = (plan for plan in plans if analysis.has_predictions or not plan.needs_predictions)
    of_saturations = analysis.for_saturations.plans.values() if analysis.saturations and plans else ()
    of_estimators = (block for plan in (*usable, *of_saturations) for block in plan.blocks)
    of_metrics = [*of_estimators, *own_sums(analysis), *curves.sums(analysis)]
    return Wanted(of_metrics, periods.sums(analysis), [*sums_for_checks(analysis), *once_only.sums(analysis)])


def conclude(aggregates: Aggregates, reading: TableFindings, watch: Stopwatch) -> Scorecard:
    config, date = aggregates.config, aggregates.analysis.date
    health = [*reading.health, *run_checks(aggregates)]
    watch.lap("checks")
    consequences = Consequences(config, date, bool(aggregates.analysis.entered), health)
    rows, health = make_rows(aggregates, consequences)
    watch.lap("inference")

    def keyed(records: list[Row]) -> list[Row]:
        key = {"experiment": config.experiment, "date": date}
        return [key | record | key | {"schema_version": SCHEMA_VERSION} for record in records]

    run = run_record(aggregates, reading, consequences, watch)
    card = Scorecard(keyed(rows), keyed([row.record for row in health]), keyed([run]))
    return replace(card, decisions=[_decision(card, aggregates)], designs=keyed(reading.designs))


def _decision(today: Scorecard, aggregates: Aggregates) -> Row:
    """In the light of the days that were published before this one."""
    published = aggregates.published or Scorecard([], [], [])

    def earlier(records: list[Row]) -> list[Row]:
        return [row for row in records if row["date"] < aggregates.analysis.date]

    rows, health, runs = (
        earlier(getattr(published, name)) + getattr(today, name) for name in ("rows", "health", "runs")
    )
    return decisions_of(Scorecard(rows, health, runs, earlier(published.decisions)), aggregates.config)[-1]
