"""The record of a run: what it read, how long it took, and what the report needs."""

from __future__ import annotations

import datetime as dt
import json
import time
import uuid
from dataclasses import dataclass, field

from netab_spark.aggregate.aggregates import Aggregates
from netab_spark.checks import rule_changed
from netab_spark.checks.pre_period import earlier_days
from netab_spark.fingerprint import digest
from netab_spark.kernel.counts import interior_units
from netab_spark.results.schema import Row
from netab_spark.results.scored_config import rules_of, settings_of
from netab_spark.scorecard import curves, periods
from netab_spark.scorecard.consequences import Consequences
from netab_spark.validation.contracts import Health
from netab_spark.version import VERSION


@dataclass(frozen=True)
class TableFindings:
    """What came to light as the tables were read."""

    health: list[Health]
    fingerprints: dict[str, str | None] = field(default_factory=dict)
    context: Row = field(default_factory=dict)
    """For the run's record."""
    designs: list[Row] = field(default_factory=list)
    """What later days are held to."""


class Stopwatch:
    """Of experiments that are scored together, the first is charged with the pass, and all with the inputs."""

    def __init__(self) -> None:
        self.laps: dict[str, float] = {}
        self._since = time.monotonic()

    def lap(self, step: str) -> None:
        self.laps[step], self._since = round(time.monotonic() - self._since, 3), time.monotonic()


def run_record(aggregates: Aggregates, reading: TableFindings, consequences: Consequences, watch: Stopwatch) -> Row:
    return {
        "run_id": uuid.uuid4().hex,
        "run_at": dt.datetime.now(dt.timezone.utc).isoformat(timespec="seconds"),
        "package_version": VERSION,
        "config_hash": digest(aggregates.config.model_dump(mode="json")),
        "inputs": json.dumps(reading.fingerprints),
        "timings": json.dumps(watch.laps),
        "context": json.dumps(reading.context | _context(aggregates) | _for_the_decision(aggregates, consequences)),
    }


def _for_the_decision(aggregates: Aggregates, consequences: Consequences) -> Row:
    failed = consequences.failed(aggregates.config.decision.segment)
    return {
        "failed": failed,
        "held_back": {name: why for name in aggregates.config.metrics if (why := consequences.held_back(name))},
        "awaits": rule_changed.unaccepted(aggregates),
        "rules": rule_changed.record(aggregates, has_verdicts=not failed),
    }


def _context(aggregates: Aggregates) -> Row:
    config, phase, everyone = aggregates.config, aggregates.analysis.phase, aggregates.everyone
    return {
        **rules_of(config),
        "settings": settings_of(config, aggregates.analysis.date),
        "start_date": str(config.start_date),
        "earlier_days": earlier_days(aggregates),
        "phase": {"from": str(phase.start), "first_scored": str(phase.first_scored), "arms": phase.arms},
        "randomized_by": "unit" if config.units_draw else "cluster",
        "saturations": list(aggregates.analysis.saturations),
        "thirds": {name: periods.thirds(aggregates.analysis, name) for name in config.metrics},
        "curves": curves.record(aggregates),
        "units": everyone.counts["population"][0].units,
        "interior_units": interior_units(everyone.source()),
    }
