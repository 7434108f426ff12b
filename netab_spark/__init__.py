"""A/B tests on social networks.

The public API is `__all__` here, `netab_spark.plugin` and `netab_spark.tea_tasting`. The rest may change.
"""

from typing import TYPE_CHECKING, Any

from netab_spark.errors import ConfigError, InputError, NetabError, SetupError
from netab_spark.version import VERSION as __version__

if TYPE_CHECKING:
    from netab_spark.api import Result, analyze, read_results, score, unit_profile

__all__ = [
    "ConfigError",
    "InputError",
    "NetabError",
    "Result",
    "SetupError",
    "__version__",
    "analyze",
    "read_results",
    "score",
    "unit_profile",
]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that a plugin or `netab --help` does not pay for PySpark.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from netab_spark import api

    return getattr(api, name)
