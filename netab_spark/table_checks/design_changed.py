"""Whether the assignments, clusters and edges are those that the published days were scored on.

Each published day carries a sketch of the design that is in force, so the check outlives the store.
"""

from __future__ import annotations

import datetime as dt
import json
from collections.abc import Mapping
from functools import partial
from typing import Any

from netab_spark.experiment import Experiment
from netab_spark.fingerprint import digest
from netab_spark.results.schema import Row, Scorecard
from netab_spark.table_checks.context import WithTables
from netab_spark.units import sketch
from netab_spark.validation.contracts import Health

DESIGN_VERSION = 1
PARTS = {
    "assignments": "clusters differ in their arm",
    "clusters": "units differ in their cluster",
    "edges": "edges were added, removed or changed",
}

FEW_LATE_UNITS = 0.01
"""In a test by unit, this share may join or leave without a date."""
SKETCH_ERROR = 0.25
BY_UNIT = {"assignments": "units differ in their arm", "clusters": "units came or went"}


def check(context: WithTables) -> tuple[list[Health], list[Row]]:
    """With the design that later days are held to."""
    experiment, date = context.inputs.experiment, context.analysis.date
    found, record = _compared(experiment, context.published, date) if context.published else (None, [])
    return list(filter(None, [_undeclared_step(experiment, date) or found])), record


def _undeclared_step(experiment: Experiment, date: dt.date) -> Health | None:
    """The failure of `design_changed`, if the assignments have taken a step that the config does not declare."""
    if (step := experiment.arms.undeclared_step(date)) is None:
        return None
    day, clusters = step
    who = f"{clusters:,} {'units' if experiment.config.units_draw else 'clusters'}"
    detail = f"{who} change their arm on {day}. If that is a step of a ramp, add it to `phases`."
    return Health("design_changed", "fail", clusters, detail)


def _compared(experiment: Experiment, published: Scorecard, date: dt.date) -> tuple[Health, list[Row]]:
    config, health = experiment.config, partial(Health, "design_changed")

    step = str(experiment.phase.start) if experiment.phase.number > 1 else None

    def record(design: Mapping[str, Any]) -> list[Row]:
        return [{"context": json.dumps({"version": DESIGN_VERSION, **design, "step": step})}]

    records = (row for row in published.designs if row["date"] >= config.start_date)
    designs = [{"through": str(row["date"])} | json.loads(row["context"]) for row in records]
    if not (designs or experiment.publishing):
        return _without_a_record(experiment, published), []
    current: dict[str, Any]
    latest = current = _as_of(experiment, date) | {"through": str(date)}
    if not designs:
        return _without_a_record(experiment, published), record(latest)
    # The graph holds for the whole experiment. The assignments hold for a phase, as do the units of a test by unit.
    of_phase = [each for each in designs if each.get("step") == step]
    of_phase = [each for each in of_phase if each["through"] <= str(date)] if experiment.grows else of_phase
    in_force: dict[str, Any] = (of_phase or [current])[-1] | {"edges": designs[-1]["edges"]}
    if not (experiment.grows or (config.by_unit and of_phase)):
        in_force["clusters"] = designs[-1]["clusters"]
    if experiment.grows and in_force["through"] != str(date):
        current = _as_of(experiment, dt.date.fromisoformat(in_force["through"]))
    differing = [part for part in PARTS if in_force[part] != current[part]]
    found = {
        part: sketch.difference(sketch.from_text(in_force[part]), sketch.from_text(current[part])) for part in differing
    }
    words = PARTS | BY_UNIT if config.units_draw else PARTS
    changes = " and ".join(f"{'' if exact else 'about '}{n:,} {words[part]}" for part, (n, exact) in found.items() if n)
    total = sum(count for count, _ in found.values())
    if not changes and in_force.get("labels", current.get("labels")) != current.get("labels"):
        changes, total = "some blocks, saturations or clusters differ", 1
    if not changes:
        return health("pass", 0, "The assignments, clusters and edges are those that were scored before."), record(
            latest
        )
    code = digest(
        [sorted(sketch.from_text(text).items()) for text in (current[part] for part in PARTS)],
        *filter(None, [current.get("labels")]),
    )[:12]
    if code in config.accepted_codes:
        return health("pass", total, f"Since the design was last scored, {changes}. That is accepted."), record(latest)
    only_units = config.by_unit and "edges" not in differing and _only_other_units(in_force, current)
    if only_units and experiment.grows:
        if current["assigned"] >= (1 - FEW_LATE_UNITS) * in_force.get("assigned", 0):
            detail = f"Rows of the assignments through {in_force['through']} have arrived late: {changes}."
            return health("pass", total, detail), record(latest)
    elif only_units:
        moved = found["clusters"][0]
        detail = f"Since the first day that was scored, {changes}. Each is scored as if it had its arm from the start"
        if not of_phase:
            return health("warn", moved, f"{detail} of the phase."), record(latest)
        # Those who have no arm until a later phase dilute nothing. `moved` may be an estimate.
        assigned, unassigned = (
            abs(current[name] - in_force.get(name, current[name])) for name in ("assigned", "unassigned")
        )
        late = max(assigned, moved - unassigned * (1 + SKETCH_ERROR))
        if late <= FEW_LATE_UNITS * current["assigned"] or date <= experiment.phase.first_scored:
            return health("warn", moved, f"{detail}, which changes little so far."), record(in_force)
        detail += (
            ", which dilutes any harm. Keep the assignments to the units that were there then; or give each the "
            f"`date` on which it entered. If they did have their arms all along, set `accept_design: {code}`."
        )
        return health("fail", moved, detail), record(in_force)
    detail = (
        f"The design is not the one that earlier days were scored on: {changes}. Restore the tables, or start again "
        f"with a later start_date. If the change is right for the whole experiment, set `accept_design: {code}`."
    )
    return health("fail", total, detail), record(in_force)


def _as_of(experiment: Experiment, date: dt.date) -> dict[str, Any]:
    """The sketches and the sizes. Assignments that grow are taken as they stood on this date."""
    arms, graph = experiment.arms, experiment.graph_sketch
    names = list(experiment.phase.arms)
    if experiment.grows and experiment.dated:
        units = experiment.dated.units_by(date)
        return graph | sketch.sketch_settled(arms, names, date, units) | {"assigned": units, "unassigned": 0}
    sizes = {"assigned": arms.assigned, "unassigned": arms.clusters - arms.assigned}
    sizes |= {"labels": arms.laid_out.facts["checksum"]} if arms.laid_out else {}
    return {"assignments": sketch.sketch_arms(arms, names, experiment.store, experiment.slot), **graph, **sizes}


def _only_other_units(before: Mapping[str, str], now: Mapping[str, str]) -> bool:
    """Whether the arms differ only where the lists of units do."""
    arms, units = (
        sketch.differing(sketch.from_text(before[part]), sketch.from_text(now[part]))
        for part in ("assignments", "clusters")
    )
    return bool(units) and arms <= units


def _without_a_record(experiment: Experiment, published: Scorecard) -> Health:
    runs = [run for run in published.runs if run["date"] >= experiment.config.start_date]
    before = json.loads(runs[-1]["inputs"]) if runs else {}
    rewritten = [part for part in PARTS if runs and before.get(part) != experiment.inputs[part]]
    if not rewritten:
        return Health("design_changed", "pass", 0, "Later days will be compared with this design.")
    detail = (
        f"{' and '.join(rewritten)} may have changed since {runs[-1]['date']}, whose results do not record the design."
    )
    return Health("design_changed", "warn", None, detail)
