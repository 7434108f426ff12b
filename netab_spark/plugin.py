"""Everything an estimator plugin needs. See docs/plugins.md."""

from netab_spark.inference.estimator import Estimate, Estimator, Unavailable
from netab_spark.inference.exposures import exposures, lack_slope, probes, share_deviation
from netab_spark.inference.readings import Readings
from netab_spark.inference.sums import Sums
from netab_spark.inference.terms import Array, Largest, Products, Reach, Request, Term, Ungrouped
from netab_spark.inference.unit import Unit

__all__ = [
    "Array",
    "Estimate",
    "Estimator",
    "Largest",
    "Products",
    "Reach",
    "Readings",
    "Request",
    "Sums",
    "Term",
    "Unavailable",
    "Ungrouped",
    "Unit",
    "exposures",
    "lack_slope",
    "probes",
    "share_deviation",
]
