"""The steps of a ramp."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass

from pydantic import Field

from netab_spark.config.fields import MAX_DAYS, Chances, Date, Section
from netab_spark.errors import suggest


class Step(Section):
    start: Date = Field(alias="from")
    """The first day with these arms."""
    arms: Chances
    """Each cluster's chance of each arm from that day on."""
    burn_in_days: int = Field(default=0, ge=0, lt=MAX_DAYS)
    """The days after the step whose outcomes are not scored."""


@dataclass(frozen=True)
class Phase:
    number: int
    """Counted from 1."""
    start: dt.date
    first_scored: dt.date
    last: dt.date
    arms: dict[str, float]
    """The control first."""


def check_arms(arms: Mapping[str, float], control: str, key: str) -> None:
    if control not in arms:
        raise ValueError(f"control: {control!r} is not in `{key}`. {suggest(control, arms)}")
    if sum(arms.values()) > 1 + 1e-9:
        raise ValueError(f"{key}: the chances add up to {sum(arms.values()):g}, which is more than 1")


def lay_out(steps: list[Step], control: str, end: dt.date | None) -> list[Phase]:
    """`steps` begins with the experiment's start. Raises ValueError if they do not fit the window in order."""
    for index, step in enumerate(steps[1:]):
        check_arms(step.arms, control, f"phases.{index}.arms")
        if step.start <= steps[index].start:
            earlier = "the phase before it, from" if index else "start_date,"
            raise ValueError(f"phases.{index}.from: {step.start} is not after {earlier} {steps[index].start}")
        if end and step.start > end:
            raise ValueError(f"phases.{index}.from: {step.start} is after end_date, {end}")
    lasts = [*(step.start - dt.timedelta(1) for step in steps[1:]), end or dt.date.max]
    phases = []
    for number, (step, last) in enumerate(zip(steps, lasts, strict=True), start=1):
        if step.burn_in_days > (last - step.start).days:
            raise ValueError(f"phases.{number - 2}.burn_in_days: no day of this phase would be left to score")
        first_scored = step.start + dt.timedelta(step.burn_in_days)
        phases.append(Phase(number, step.start, first_scored, last, {control: step.arms[control], **step.arms}))
    return phases
