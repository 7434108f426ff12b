"""Whether a table of predictions may be written to."""

from __future__ import annotations

from netab_spark.errors import ConfigError, InputError
from netab_spark.io.sources.base import Source


def is_ours(target: Source, *, force: bool) -> bool:
    """Whether the table exists and netab wrote it. Someone else's is replaced only with `force`."""
    if target.spec.wide:
        raise ConfigError("tables.predictions.wide: netab trains into a long table; remove `wide`, or do not train")
    target.check_writable(force=True)
    if not target.exists():
        return False
    try:
        ours = target.open().has("format_version")
    except InputError:
        ours = False
    if not ours and not force:
        raise InputError(f"predictions: netab did not write {target.spec.place}; `netab train --force` replaces it")
    return ours
