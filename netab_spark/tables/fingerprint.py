"""Fingerprints that change whenever a table does, so that nothing stale is ever reused."""

from __future__ import annotations

import hashlib
import json
import re
from typing import Any

_VOLATILE = re.compile(
    r"\b(select|table|current_\w+|curdate|localtimestamp|now|today|yesterday|tomorrow|unix_timestamp|rand\w*|uuid"
    r"|shuffle|uniform|monotonically_increasing_id|reflect|java_method)\b",
    re.IGNORECASE,
)


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:32]


def is_volatile(sql: str | None) -> bool:
    """Whether SQL may give another answer on the same rows."""
    return bool(sql and _VOLATILE.search(sql))
