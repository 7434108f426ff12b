"""The columns of published results."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from netab_spark.config.windows import PERIODS

SCHEMA_VERSION = 1
Row = dict[str, Any]
CONSTANT, BY_LAST_THIRD, CATCHING_UP = "constant", "by_last_third", "catching_up"
"""The values of a scorecard row's `code`."""
ALLOWED_FOR, NO_INTERVAL = "allowed_for", "no_interval"
"""Those of `interior_gap` and of `prediction_leak`."""
_ENDS = ("ci_lower", "ci_upper", "rel_ci_lower", "rel_ci_upper")


def _fields(kind: pa.DataType, names: str) -> list[pa.Field]:
    return [pa.field(name, kind) for name in names.split()]


_KEY = [*_fields(pa.string(), "experiment"), *_fields(pa.date32(), "date")]
_VERSION = _fields(pa.int32(), "schema_version")
_ADDED = (
    _fields(pa.int32(), "phase")
    + _fields(pa.float64(), "diluted_effect diluted_ci_lower diluted_ci_upper")
    + _fields(pa.float64(), "seq_rel_ci_lower seq_rel_ci_upper")
    + _fields(pa.float64(), "spillover_effect spillover_ci_lower spillover_ci_upper")
    + _fields(pa.string(), "open_shapes")
    + _fields(pa.float64(), "shape_share")
    + _fields(pa.string(), "code")
    + [pa.field(f"verdict_{name}", pa.float64()) for name in ("alpha", "scale", *_ENDS)]
    + [pa.field(f"{period}_{name}", pa.float64()) for period in PERIODS for name in ("effect", "rel_effect", *_ENDS)]
    + _fields(pa.string(), "trend")
    + _fields(pa.float64(), "joint_spillover_ci_lower joint_spillover_ci_upper")
)
"""Results of format 1 may lack these columns."""

SCORECARD = pa.schema(
    _KEY
    + _fields(pa.string(), "metric segment estimator arm control")
    + _fields(pa.float64(), "arm_mean control_mean effect std_error ci_lower ci_upper p_value")
    + _fields(pa.float64(), "rel_effect rel_ci_lower rel_ci_upper")
    + _fields(pa.int64(), "arm_units control_units arm_clusters control_clusters")
    + _fields(pa.string(), "status reason")
    + _VERSION
    + _fields(pa.float64(), "seq_ci_lower seq_ci_upper seq_p_value p_holm p_bh cap")
    + _fields(pa.bool_(), "is_primary")
    + _fields(pa.string(), "verdict")
    + _ADDED
)
HEALTH = pa.schema(
    _KEY
    + _fields(pa.string(), "check status")
    + _fields(pa.float64(), "value")
    + _fields(pa.string(), "detail metric segment")
    + _VERSION
    + _fields(pa.string(), "code")
)
RUN = pa.schema(
    _KEY + _fields(pa.string(), "run_id run_at package_version config_hash inputs timings context") + _VERSION
)

DECISION = pa.schema(_KEY + _fields(pa.string(), "decision arm why") + _fields(pa.bool_(), "changed") + _VERSION)

RECORDS = {"scorecard": SCORECARD, "health": HEALTH, "run": RUN, "decision": DECISION}
DESIGN = pa.schema(_KEY + _fields(pa.string(), "context") + _VERSION)
"""One more kind of record, which only the check `design_changed` reads."""
_ALL = RECORDS | {"design": DESIGN}
RESULTS = pa.unify_schemas([pa.schema(_fields(pa.string(), "record")), *RECORDS.values()])
"""All kinds of record share a table, so that one write replaces them together."""


@dataclass(frozen=True)
class Scorecard:
    rows: list[Row]
    health: list[Row]
    runs: list[Row]
    decisions: list[Row] = field(default_factory=list)
    designs: list[Row] = field(default_factory=list)

    def to_arrow(self) -> pa.Table:
        records = zip(_ALL, (self.rows, self.health, self.runs, self.decisions, self.designs), strict=True)
        run_id = self.runs[0]["run_id"]
        return pa.Table.from_pylist(
            [{"record": name, "run_id": run_id, **row} for name, rows in records for row in rows], RESULTS
        )

    @classmethod
    def from_records(cls, records: list[Row]) -> Scorecard:
        return cls(
            *(
                [{name: row.get(name) for name in schema.names} for row in records if row["record"] == kind]
                for kind, schema in _ALL.items()
            )
        )
