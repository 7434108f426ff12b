"""Which days a metric counts. Outside the config's own keys, the phase's first scored day is 0."""

from __future__ import annotations

from pydantic import Field, model_validator

from netab_spark.config.fields import MAX_DAYS, Section

WHOLE = "y"
DAY, FIRST_THIRD, LAST_THIRD = PERIODS = ("day", "first_third", "last_third")
"""The parts of a metric's days that are also scored by themselves. Like WHOLE, each is a prefix of its series."""


class Window(Section):
    first: int = Field(default=1, alias="from", ge=1, le=MAX_DAYS)
    """Day 1 is that of the unit's trigger or entry, or else the phase's first scored day."""
    last: int = Field(default=MAX_DAYS, alias="to", ge=1, le=MAX_DAYS)
    recent: int | None = Field(default=None, alias="last", ge=1, le=MAX_DAYS)
    """So many days, through the scored date."""

    @model_validator(mode="after")
    def _valid(self) -> Window:
        if self.first > self.last:
            raise ValueError("`from` is after `to`")
        if self.recent and (self.first > 1 or self.closing_day):
            raise ValueError("`last` counts back from the scored date, so it takes no `from` or `to`")
        return self

    @property
    def closing_day(self) -> int | None:
        """None if it has no `to`, and so grows as a metric without `days` does."""
        return self.last if self.last < MAX_DAYS else None

    @property
    def wait(self) -> int:
        """The days from a unit's start until it counts: until its window closes or, if that never does, opens."""
        return (self.closing_day or self.first) - 1

    def among(self, days: int) -> range:
        """Of so many scored days, those that count if every unit starts on the first."""
        return range(days)[-self.recent :] if self.recent else range(days)[self.first - 1 : self.last]


def periods_of(counted: range, days: int) -> dict[str, range]:
    """Those of the PERIODS that the `counted` days have, after so many scored days. One day has no parts."""
    third = len(counted) // 3
    today = {DAY: counted[-1:]} if len(counted) > 1 and counted.stop == days else {}
    return today | ({FIRST_THIRD: counted[:third], LAST_THIRD: counted[-third:]} if third else {})
