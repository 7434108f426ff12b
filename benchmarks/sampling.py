"""`power` on half of the clusters against `power` on all, for the real data sets. Behind docs/planning.md."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.real import DATA, only, real_history
from netab_spark.studies.planning import redraw

REPS, SHARE = 150, 0.5


def run(folder: Path) -> Iterator[dict[str, Any]]:
    for name in DATA:
        found = []
        for history in (real_history(folder, name), real_history(folder, name, SHARE)):
            found.append(redraw(only(history, "amii_reg"), [0.5], REPS, 0, daily=False).detectable_effects(0.8))
        for whole, sample in zip(*found, strict=True):
            ratios = {key: sample[key] and round(sample[key] / whole[key], 2) for key in ("std_error", "mde")}
            yield {"data": name, "metric": whole["metric"], "sample_share": sample["sample_share"], **ratios}
