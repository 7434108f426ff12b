"""What the checks, and the windows that are still open, mean for the verdicts."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from dataclasses import dataclass

from netab_spark.config.model import Config
from netab_spark.validation.contracts import Health


@dataclass(frozen=True)
class Consequences:
    config: Config
    date: dt.date
    has_entries: bool
    health: Sequence[Health]

    def _failures(self, segment: str) -> list[Health]:
        return [row for row in self.health if row.status == "fail" and row.segment in (None, segment)]

    def failed(self, segment: str) -> list[str]:
        """The checks that withhold all of a segment's verdicts, as they bear on a metric that decides."""
        deciding = [name for name, metric in self.config.metrics.items() if metric.decides]
        return [row.check for row in self._failures(segment) if row.bears_on is None or {*row.bears_on} & {*deciding}]

    def failed_on(self, metric: str, segment: str) -> list[str]:
        """Those that are about what this metric is made from."""
        return [row.check for row in self._failures(segment) if metric in (row.bears_on or ())]

    def held_back(self, metric: str) -> str | None:
        """Why the metric can be `worse`, but not `better` or `safe`."""
        first = self.config.phase_on(self.date).first_scored
        definition = self.config.metrics[metric]
        parts = definition.series(metric).values()
        windows = [part.days for part in parts if part.days and not part.own_window(has_entries=self.has_entries)]
        last = max((definition.whole_on(window) or 0 for window in windows), default=0)
        if last and self.date < (closes := first + dt.timedelta(last - 1)):
            return f"its window is open until {closes}"
        doubts = (row for row in self.health if row.holds_back and metric in (row.bears_on or ()))
        return next((f"{row.holds_back}; see the check {row.check}" for row in doubts), None)
