import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def need(available, what):
    """Skip without it, unless everything is required, as in CI."""
    if not available:
        (pytest.fail if os.environ.get("NETAB_REQUIRE_ALL") else pytest.skip)(f"needs {what}")


def shared(name):
    """Reference data that lives beside the checkout."""
    path = ROOT.parent / "shared" / name
    need(path.exists(), f"../shared/{name}")
    return path


def slow(*values):
    """Parameters that only `scripts/test --all` runs."""
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]
