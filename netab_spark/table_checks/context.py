"""What a check of the tables may look at."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from netab_spark.aggregate.aggregates import Aggregates, SegmentSums
from netab_spark.aggregate.inputs import Inputs
from netab_spark.outcomes.facts import Facts
from netab_spark.table_checks.inspection import Inspection


@dataclass(frozen=True, kw_only=True, eq=False)
class WithTables(Aggregates):
    inputs: Inputs
    sample: SegmentSums
    """The sums of `presence_block`, over a sample of the units."""

    @property
    def facts(self) -> Mapping[str, Facts]:
        return self.inputs.totals.facts if self.inputs.totals else {}

    @cached_property
    def inspections(self) -> Mapping[str, Inspection]:
        return {name: Inspection(facts, self.inputs.experiment) for name, facts in self.facts.items()}

    def days_to_recheck(self, facts: Facts, check: str) -> list[dt.date]:
        """The totals count only recent days' rows by arm. Once a check has failed, it looks at the older ones too."""
        earlier = self.published.health if self.published else ()
        if not any(row["check"] == check and row["status"] == "fail" for row in earlier):
            return []
        first_counted = facts.sums.counted_dates[0]
        return [date for date in facts.sums.days if facts.rows.first_scored <= date < first_counted]
