"""The steps of a ramp."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass

from pydantic import Field

from netab_spark.config.fields import MAX_DAYS, Chances, Date, Section
from netab_spark.config.schemes import BlockArms, Blocks, Layer, Saturations, Scheme, scheme_of


class BlocksInStep(Section):
    arms: BlockArms


class Step(Section):
    start: Date = Field(alias="from")
    """The first day with these arms."""
    arms: Chances = Field(default_factory=dict)
    """Each cluster's chance of each arm from that day on."""
    saturations: Saturations = Field(default_factory=dict)
    """In place of `arms`, if the experiment has saturations."""
    blocks: BlocksInStep | None = None
    """By default, the blocks that have their own chances keep them."""
    burn_in_days: int = Field(default=0, ge=0, lt=MAX_DAYS)
    """The days after the step whose outcomes are not scored."""


@dataclass(frozen=True)
class Phase:
    number: int
    """Counted from 1."""
    start: dt.date
    first_scored: dt.date
    last: dt.date
    scheme: Scheme

    @property
    def arms(self) -> dict[str, float]:
        """A unit's chances, the control first."""
        return self.scheme.arms


def lay_out(
    steps: list[Step], control: str, end: dt.date | None, blocks: Blocks | None, layer: Layer | None
) -> list[Phase]:
    """`steps` begins with the experiment's start. Raises ValueError if they do not fit the window in order."""
    for index, step in enumerate(steps[1:]):
        if step.start <= steps[index].start:
            earlier = "the phase before it, from" if index else "start_date,"
            raise ValueError(f"phases.{index}.from: {step.start} is not after {earlier} {steps[index].start}")
        if end and step.start > end:
            raise ValueError(f"phases.{index}.from: {step.start} is after end_date, {end}")
        if bool(step.saturations) != bool(steps[0].saturations):
            raise ValueError(
                f"phases.{index}: give `{'saturations' if steps[0].saturations else 'arms'}`, as at the start"
            )
        if step.blocks and not blocks:
            raise ValueError(f"phases.{index}.blocks: the experiment has no `blocks`")
    lasts = [*(step.start - dt.timedelta(1) for step in steps[1:]), end or dt.date.max]
    phases = []
    for number, (step, last) in enumerate(zip(steps, lasts, strict=True), start=1):
        key = f"phases.{number - 2}." * (number > 1)
        if step.burn_in_days > (last - step.start).days:
            raise ValueError(f"{key}burn_in_days: no day of this phase would be left to score")
        blocks = blocks.model_copy(update={"arms": step.blocks.arms}) if blocks and step.blocks else blocks
        scheme = scheme_of(key, control, step.arms, step.saturations, blocks, layer)
        phases.append(Phase(number, step.start, step.start + dt.timedelta(step.burn_in_days), last, scheme))
    return phases
