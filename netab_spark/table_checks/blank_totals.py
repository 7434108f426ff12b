"""Whether a frame of totals is blank for one arm. That arm would seem to have no crashes."""

from __future__ import annotations

from collections.abc import Iterator

from netab_spark.aggregate.analysis import Analysis
from netab_spark.aggregate.draw import Draw, Outcome
from netab_spark.inference.compare import UNITS
from netab_spark.inference.metric import TOTALS
from netab_spark.outcomes.frame_totals import FrameTotals
from netab_spark.table_checks.arm_rows import ALPHA, NAME, blanks_on
from netab_spark.validation.contracts import Health, enforce


def check_blanks(analysis: Analysis, totals: FrameTotals, draw: Draw) -> Iterator[Health]:
    config, arms = analysis.config, analysis.design.arms
    blanks = {name: cells.is_blank for (prefix, name), cells in totals.cells.items() if prefix == "y"}
    yield from enforce("outcomes", {"blank_cells": int(sum(each.sum() for each in blanks.values()))})
    for name in (name for name, is_blank in blanks.items() if is_blank.any()):
        source = draw.source(Outcome(~blanks[name] * 1.0))
        units, filled = (source(block)[:, : len(arms), 0, 0] for block in (UNITS, TOTALS))
        # A frame has no history to show that a column is the feature's own, so the control may not leave it blank.
        if gaps := list(blanks_on(analysis.date, units, filled, arms, is_old=True, alpha=ALPHA / len(blanks))):
            shares = zip(arms, 1 - filled.sum(axis=0) / units.sum(axis=0).clip(1), strict=True)
            shown = ", ".join(f"{share:.0%} of {arm}" for arm, share in shares)
            detail = f"The arms may not log alike: {name} is blank for {shown}. If a blank truly means 0, fill it in."
            own = {index: part for index, part in enumerate(config.series.values()) if part.column == name}
            spec = config.tables.given.get(next(iter(own.values())).table)
            status = "warn" if config.allow_uneven_arms or (spec and spec.allow_uneven_arms) else "fail"
            yield Health(NAME, status, len(gaps), detail, bears_on=config.metrics_of(own))
