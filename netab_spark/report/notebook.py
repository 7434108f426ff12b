"""The report's summary, as a notebook shows it."""

from __future__ import annotations

from netab_spark.report.axis import Axis
from netab_spark.report.summary import Summary
from netab_spark.report.templates import fill


def summary_html(summary: Summary) -> str:
    return fill("notebook", summary=summary, axis=Axis.fitting(summary))
