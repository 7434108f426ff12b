"""`power` on half of the clusters against `power` on all, for the real data sets. Behind docs/planning.md."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.real import DATA, real_history
from netab_spark.studies.planning import redraw

REPS, SHARE = 150, 0.5


def run(folder: Path) -> Iterator[dict[str, Any]]:
    for name in DATA:
        found = []
        for history in (real_history(folder, name), real_history(folder, name, SHARE)):
            network = history.config.network.model_copy(update={"estimators": ["amii_reg"]})
            primary_only = replace(history, config=history.config.model_copy(update={"network": network}))
            found.append(redraw(primary_only, [0.5], REPS, 0, daily=False).detectable_effects(0.8))
        for whole, sample in zip(*found, strict=True):
            ratios = {key: sample[key] and round(sample[key] / whole[key], 2) for key in ("std_error", "mde")}
            yield {"data": name, "metric": whole["metric"], "sample_share": sample["sample_share"], **ratios}
