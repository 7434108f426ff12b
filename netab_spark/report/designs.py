"""The plot of `netab design`."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.ticker import PercentFormatter

from netab_spark.report.charts import BLUE, GREY, ORANGE, Chart, drawing
from netab_spark.studies.design import JudgedDesign


def plot(designs: Sequence[JudgedDesign], best: JudgedDesign | None) -> Chart:
    chart, shown = Chart("Designs", ""), [each for each in designs if each.decided]
    with drawing(chart, (9, 1.6 + 0.45 * len(shown))) as axes:
        places = range(len(shown))
        detectable = [each.typical(lambda own: own.detectable) for each in shown]
        axes.barh(places, [each.error for each in shown], 0.6, color=ORANGE, label="error, with bias")
        axes.barh(places, [each.noise for each in shown], 0.6, color=BLUE, label="noise")
        axes.plot(detectable, places, "D", color=GREY, label="detectable lift")
        labels = [
            f"{'* ' * (each is best)}{each.name}\n{each.about['clusters']:,} clusters, covers {each.coverage:.0%}"
            for each in shown
        ]
        axes.set(yticks=places, yticklabels=labels, xlabel="share of the mean, over the metrics (* is recommended)")
        axes.xaxis.set_major_formatter(PercentFormatter(1))
        axes.invert_yaxis()
        axes.figure.legend(loc="outside upper right", ncols=3)
    return chart
