"""Finds the checks, and runs them."""

from __future__ import annotations

from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from types import ModuleType

from netab_spark.health import checks
from netab_spark.health.scene import Scene
from netab_spark.inference.terms import Products
from netab_spark.sums.inputs import Inputs
from netab_spark.tables.contracts.rules import Health


@cache
def _modules() -> list[ModuleType]:
    return [import_module(f"{checks.__name__}.{found.name}") for found in iter_modules(checks.__path__)]


def _due(inputs: Inputs) -> list[ModuleType]:
    return [module for module in _modules() if inputs.totals or getattr(module, "IN_BURN_IN", False)]


def sums_for_checks(inputs: Inputs) -> list[Products]:
    return [block for module in _due(inputs) if hasattr(module, "sums") for block in module.sums(inputs)]


def run_checks(scene: Scene) -> list[Health]:
    return [row for module in _due(scene.inputs) for row in module.check(scene)]
