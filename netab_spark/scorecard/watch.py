"""Checks against what was published before: a changed design, and predictions that have stood still.

Each published day carries a sketch of the design that is in force, so the checks outlive the store.
"""

from __future__ import annotations

import datetime as dt
import json
from collections.abc import Mapping
from functools import partial, reduce

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from netab_spark.experiment import Experiment
from netab_spark.graph import sketch
from netab_spark.graph.edges import PLAIN
from netab_spark.inference.terms import Array
from netab_spark.scorecard.schema import Row, Scorecard
from netab_spark.tables.contracts.rules import Health
from netab_spark.tables.fingerprint import digest
from netab_spark.tables.frames import to_arrow

DESIGN_VERSION = 1
PARTS = {
    "assignments": "clusters differ in their arm",
    "clusters": "units differ in their cluster",
    "edges": "edges were added, removed or changed",
}


def check_steps(experiment: Experiment, date: dt.date) -> Health | None:
    """The failure of `design_changed`, if the assignments have taken a step that the config does not declare."""
    if (step := experiment.arms.undeclared_step(date)) is None:
        return None
    day, clusters = step
    detail = f"{clusters:,} clusters change their arm on {day}. If that is a step of a ramp, add it to `phases`."
    return Health("design_changed", "fail", clusters, detail)


def check_design(experiment: Experiment, published: Scorecard) -> tuple[Health, list[Row]]:
    """The check, and the record of the design that later days are held to."""
    config, health = experiment.config, partial(Health, "design_changed")

    step = str(experiment.phase.start) if experiment.phase.number > 1 else None

    def record(design: Mapping[str, str]) -> list[Row]:
        return [{"context": json.dumps({"version": DESIGN_VERSION, "step": step, **design})}]

    designs = [json.loads(row["context"]) for row in published.designs if row["date"] >= config.start_date]
    if not designs:
        return _without_a_record(experiment, published), record(_sketches(experiment)) if experiment.publishing else []
    current = _sketches(experiment)
    code = digest([sorted(sketch.from_text(text).items()) for text in current.values()])[:12]
    in_force = {part: designs[-1][part] for part in PARTS}
    # The graph holds for the whole experiment, and the assignments for a phase.
    in_force["assignments"] = [current, *(each for each in designs if each.get("step") == step)][-1]["assignments"]
    found = {part: sketch.difference(*(sketch.from_text(each[part]) for each in (in_force, current))) for part in PARTS}
    changes = " and ".join(f"{'' if exact else 'about '}{n:,} {PARTS[part]}" for part, (n, exact) in found.items() if n)
    total = sum(count for count, _ in found.values())
    if not changes:
        return health("pass", 0, "The assignments, clusters and edges are those that were scored before."), record(
            current
        )
    if config.accept_design == code:
        return health("pass", total, f"Since the design was last scored, {changes}. That is accepted."), record(current)
    detail = (
        f"The design is not the one that earlier days were scored on: {changes}. Restore the tables, or start again "
        f"with a later start_date. If the change is right for the whole experiment, set `accept_design: {code}`."
    )
    return health("fail", total, detail), record(in_force)


def _without_a_record(experiment: Experiment, published: Scorecard) -> Health:
    runs = [run for run in published.runs if run["date"] >= experiment.config.start_date]
    before = json.loads(runs[-1]["inputs"]) if runs else {}
    rewritten = [part for part in PARTS if runs and before.get(part) != experiment.exposure.inputs[part]]
    if not rewritten:
        return Health("design_changed", "pass", 0, "Later days will be compared with this design.")
    detail = (
        f"{' and '.join(rewritten)} may have changed since {runs[-1]['date']}, whose results do not record the design."
    )
    return Health("design_changed", "warn", None, detail)


def _sketches(experiment: Experiment) -> dict[str, str]:
    profile, exposure, store = experiment.profile, experiment.exposure, experiment.store

    def assignments() -> DataFrame:
        names = F.array(*map(F.lit, [*experiment.design.arms, ""]))
        clusters = experiment.arms.frame
        hashed = sketch.hashes(clusters, [F.col("cluster_id")], [names[F.col("level")]])
        return sketch.summarize_hashes(hashed, experiment.arms.clusters)

    def clusters() -> DataFrame:
        hashed = sketch.hashes(profile.frame, [F.col("unit_id")], [F.col("cluster_id")])
        return sketch.summarize_hashes(hashed, profile.units)

    def edges() -> DataFrame:
        pairs, _ = profile.ties.read(experiment.tables["edges"])
        ends, facts = [F.col(end).cast("string") for end in ("src", "dst")], profile.stored.facts["edges"]
        if profile.ties == PLAIN:
            keys = sketch.hashes(pairs.where("src != dst"), [F.least(*ends), F.greatest(*ends)], []).select("key")
            hashed = keys.distinct().withColumn("row", F.xxhash64("key"))
        else:
            ties = profile.ties.neighbours(pairs).where((ends[0] < ends[1]) | F.lit(profile.ties.ends == 1))
            # As a float, a sum of weights does not show the order in which it was added up.
            hashed = sketch.hashes(ties, ends, [F.col("weight").cast("float")])
        return sketch.summarize_hashes(hashed, facts["edges"] + facts["dangling"])

    def collect(*frames: DataFrame) -> Array:
        numbered = [frame.withColumn("part", F.lit(number)) for number, frame in enumerate(frames)]
        table = to_arrow(reduce(lambda left, right: left.unionByName(right), numbered))
        return np.column_stack([np.asarray(table[name]) for name in ("part", "bucket", "content")]).astype(np.int64)

    graph = store.array(f"{profile.slot}/sketch", profile.stored.fingerprint, lambda: collect(clusters(), edges()))
    named = exposure.stored.fingerprint and digest(exposure.stored.fingerprint, experiment.design.arms)
    arms = store.array(f"{experiment.slot}/sketch", named, lambda: collect(assignments()))
    parts = (arms, graph[graph[:, 0] == 0], graph[graph[:, 0] == 1])
    return {name: sketch.to_text(rows[:, 1:]) for name, rows in zip(PARTS, parts, strict=True)}


def check_predictions(checksum: int, date: dt.date, start: dt.date, published: Scorecard) -> Health:
    """For predictions with no date. They are of a total, which grows with the window."""
    earlier = [run for run in published.runs if start <= run["date"] < date]
    same = [run["date"] for run in earlier if json.loads(run["context"]).get("predictions_checksum") == checksum]
    if not same:
        return Health("predictions_unchanged", "pass", 0, "No earlier day was scored with these predictions.")
    detail = (
        f"The predictions have no date, and are the same as on {same[0]} although the window has grown. "
        "Export them again for each day, or gnn and amii will be off."
    )
    return Health("predictions_unchanged", "warn", (date - same[0]).days, detail)
