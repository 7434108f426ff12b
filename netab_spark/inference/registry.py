"""Finds estimators in the `netab.estimators` entry-point group."""

from __future__ import annotations

import sys
from functools import lru_cache
from importlib.metadata import EntryPoints, entry_points
from typing import NoReturn

from netab_spark.errors import ConfigError, SetupError, first_line, suggest
from netab_spark.inference.estimator import Estimator, Unavailable

GROUP = "netab.estimators"


class _Broken(Estimator):
    """Stands in for a plugin that did not load, so that only its own rows are lost."""

    rank = -1
    allows_unequal_chances = True

    def __init__(self, error: Exception) -> None:
        self._reason = f"the plugin did not load: {type(error).__name__}: {first_line(error)}"

    def sums(self, unit: object) -> NoReturn:
        raise Unavailable(self._reason)

    def mean(self, sums: object) -> NoReturn:
        raise Unavailable(self._reason)


@lru_cache(maxsize=1)
def _installed(path: tuple[str, ...]) -> EntryPoints:
    """Looking reads the metadata of every package on the path."""
    return entry_points(group=GROUP)


def load_estimators(names: list[str]) -> dict[str, Estimator]:
    installed = _installed(tuple(sys.path))
    if not installed:
        raise SetupError("no estimators are installed: install netab, or ship its whole wheel with --py-files")
    estimators: dict[str, Estimator] = {}
    for name in names:
        targets = {point.value: point for point in installed.select(name=name)}
        if not targets:
            raise ConfigError(f"network.estimators: unknown estimator {name!r}. {suggest(name, installed.names)}")
        if len(targets) > 1:
            raise SetupError(f"two packages register the estimator {name!r}: {' and '.join(sorted(targets))}")
        try:
            estimators[name] = _instance(next(iter(targets.values())).load())
        except Exception as error:
            estimators[name] = _Broken(error)
    return estimators


def _instance(plugin: object) -> Estimator:
    if not (isinstance(plugin, type) and issubclass(plugin, Estimator)):
        raise TypeError(f"{plugin!r} is not a subclass of netab_spark.plugin.Estimator")
    if plugin.units not in ("arm", "clean", "interior", "population"):
        raise TypeError(f"units must be arm, clean, interior or population, not {plugin.units!r}")
    return plugin()
