"""Fingerprints. One is conclusive only if netab understands all that the rows depend on."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from typing import Any, Literal


@dataclass(frozen=True)
class Unsure:
    """Stands where a version or a fingerprint would, if metadata cannot give one."""

    why: str

    def __bool__(self) -> Literal[False]:
        return False


Fingerprint = str | Unsure


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()[:32]


def combined(*parts: Any) -> Fingerprint:
    """Their digest, unless one is unsure."""
    return next((part for part in parts if isinstance(part, Unsure)), digest(*parts))
