"""Everything an estimator plugin needs. See docs/plugins.md."""

from netab_spark.inference.estimator import Estimate, Estimator, Unavailable
from netab_spark.inference.sums import Sums
from netab_spark.inference.terms import Array, Products, Reach, Request, Term
from netab_spark.inference.unit import Unit

__all__ = ["Array", "Estimate", "Estimator", "Products", "Reach", "Request", "Sums", "Term", "Unavailable", "Unit"]
