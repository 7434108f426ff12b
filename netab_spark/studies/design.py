"""Judges a clustering by its noise, and by what it misses of an effect that it could just detect."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from netab_spark.graph.memory import Array
from netab_spark.studies.cell import SIDES, Row, StudyCell
from netab_spark.studies.history import History
from netab_spark.studies.planning import redraw
from netab_spark.studies.planted import Planted, PlantedShape

SHAPES: tuple[PlantedShape, ...] = ("line", "threshold", "contagion", "two-hops", "saturating", "zero-sum")
DIRECT, POWER = 0.4, 0.8
"""The share of a planted effect that is not spillover, and the chance with which an effect counts as detected."""
LARGEST_LIFT = 1.0
LEAST_COVERAGE = 0.85
REMEDY = "run for longer, cap the metric, or add a pre-period"
FEWEST_PLANTED = 3


@dataclass(frozen=True)
class Judgement:
    """Of one metric. Sizes are shares of its mean."""

    noise: float
    """The standard error that its intervals imply, which a few draws show far better than their errors do."""
    detectable: float
    biases: dict[PlantedShape, float]
    """As shares of the effect; under `zero-sum`, of the direct one."""
    coverages: dict[PlantedShape, float]

    @property
    def error(self) -> float:
        """At the detectable effect, averaged over the shapes."""
        return float(np.mean([np.hypot(self.noise, bias * self.detectable) for bias in self.biases.values()]))


@dataclass(frozen=True)
class JudgedDesign:
    name: str
    about: Row
    metrics: dict[str, Judgement | None]
    """None where too few draws would give a verdict."""

    @property
    def decided(self) -> list[Judgement]:
        return [each for each in self.metrics.values() if each]

    def typical(self, figure: Callable[[Judgement], float]) -> float:
        """A geometric mean, so that no metric drowns the others."""
        return float(np.exp(np.mean([np.log(figure(each)) for each in self.decided])))

    @property
    def error(self) -> float:
        return self.typical(lambda each: each.error)

    @property
    def noise(self) -> float:
        return self.typical(lambda each: each.noise)

    @property
    def coverage(self) -> float:
        """Under the worst shape, averaged over the metrics."""
        return min(float(np.mean([each.coverages[shape] for each in self.decided] or [0])) for shape in SHAPES)

    def rows(self) -> list[Row]:
        def figures(found: Judgement | None) -> Row:
            row: Row = dict.fromkeys(["noise", "bias", "coverage", "error", "detectable_effect"])
            if found:
                row |= {"noise": found.noise, "bias": max(found.biases.values(), key=abs), "error": found.error}
                row |= {"coverage": min(found.coverages.values()), "detectable_effect": found.detectable}
            for shape in SHAPES:
                row |= {
                    f"bias_{shape}": found and found.biases[shape],
                    f"coverage_{shape}": found and found.coverages[shape],
                }
            return row

        return [
            {"design": self.name, **self.about, "metric": name, **figures(each)} for name, each in self.metrics.items()
        ]


def judge(name: str, history: History, chances: tuple[float, float], draws: range, seed: int) -> JudgedDesign:
    """By the history's one estimator. `chances` are the control's and the treatment's."""

    def cells(of: History, count: int, planted: Planted, sizes: dict[str, float] | None = None) -> dict[str, StudyCell]:
        found = redraw(
            of,
            chances[1:],
            count,
            seed,
            daily=False,
            planted=planted,
            control=chances[0],
            sizes=sizes,
            first=draws.start,
            label=f"{name}, {planted.shape if sizes else 'no effect'}",
        )
        return {metric: cell for (metric, _, _), cell in found.cells.items()}

    quiet = cells(history, len(draws), Planted())
    deciding = [metric for metric, definition in history.config.metrics.items() if definition.decides]
    lifts = {metric: quiet[metric].detectable_effect(POWER)["verdict_rel_mde"] for metric in deciding}
    sizes = {metric: min(lifts.get(metric) or LARGEST_LIFT, LARGEST_LIFT) for metric in quiet}

    # The same draws with and without an effect show what it does far more exactly than either alone.
    unscaled, paired = replace(history, sample_share=1.0), min(max(len(draws) // 10, FEWEST_PLANTED), len(draws))
    shapes = SHAPES if any(lifts.values()) else ()
    planted = {shape: cells(unscaled, paired, _unit_effect(shape), sizes) for shape in shapes}

    def judgement(metric: str) -> Judgement | None:
        cell, lift = quiet[metric], lifts[metric]
        if not lift or not all(each[metric].with_interval.any() for each in planted.values()):
            return None
        mean = cell.control_means.mean()
        responses = {shape: Response.of(cell, each[metric], history.sample_share) for shape, each in planted.items()}
        biases = {shape: float(each.bias / (sizes[metric] * mean)) for shape, each in responses.items()}
        coverages = {shape: each.coverage(cell) for shape, each in responses.items()}
        noise = _margins(cell).mean() / stats.norm.isf(history.config.decision.alpha / 2)
        return Judgement(float(noise / abs(mean)), lift, biases, coverages)

    graph = history.graph
    about = {
        "clusters": round(len(np.unique(graph.cluster)) / history.sample_share),
        "friends_within": float(graph.inside[graph.degree > 0].mean()) if graph.degree.any() else None,
        "interior_share": float(graph.interior.mean()),
        "days": len(history.looks),
        "draws": len(draws),
    }
    return JudgedDesign(name, about, {metric: judgement(metric) for metric in deciding})


def _unit_effect(shape: PlantedShape) -> Planted:
    """A lift of 1 at launch. Under `zero-sum` the treated gain 1, and take all of it from others."""
    return Planted(1, 1, "own", shape) if shape == "zero-sum" else Planted(DIRECT, 1 - DIRECT, "own", shape)


def _margins(cell: StudyCell, draws: int | None = None) -> Array:
    """How far the median interval of the first draws reaches down and up."""
    return np.asarray(np.median(cell.margins[cell.with_interval, -1, 0][:draws], axis=0))


@dataclass(frozen=True)
class Response:
    """How a planted effect changed the errors and the intervals of the draws that were scored with and without it."""

    bias: float
    spread: float
    """The factor on the errors, apart from the bias."""
    widening: Array
    """The factors on how far an interval reaches down and up."""

    @staticmethod
    def of(quiet: StudyCell, planted: StudyCell, sample_share: float = 1.0) -> Response:
        """`planted` has the first of the `quiet` draws. On a sample, only `quiet` is scaled to all the clusters."""
        shrink, after = sample_share**0.5, planted.errors[:, -1]
        before = quiet.errors[: len(after), -1] / shrink
        bias = after.mean() - before.mean()
        spread = _factor(np.sqrt(np.mean((after - bias) ** 2)), np.sqrt(np.mean(before**2)))
        widening = _factor(_margins(planted), _margins(quiet, int(planted.with_interval.sum())) / shrink)
        return Response(float(bias), float(spread), widening)

    def coverage(self, quiet: StudyCell) -> float:
        """Of all the `quiet` draws, if each responded in this way. The planted ones are too few to count alone."""
        errors = self.bias + self.spread * quiet.errors[quiet.with_interval, -1]
        margins = self.widening * quiet.margins[quiet.with_interval, -1, 0]
        return float((errors[:, None] * SIDES <= margins).all(axis=1).mean())


def _factor(after: Array, before: Array) -> Array:
    return np.asarray(np.divide(after, before, out=np.ones_like(after), where=before != 0))


def advice(
    best: JudgedDesign | None, by_unit: JudgedDesign, candidates: Sequence[JudgedDesign], effect: float | None
) -> list[str]:
    """`candidates` are all that were judged, with the `best` among them."""
    if best is None:
        return [
            "No clustering of this graph gives enough clusters and interior units for a verdict.",
            *_on_units(by_unit, best),
        ]
    lines = [f"Recommended: {best.name}, with {best.about['clusters']:,} clusters."]
    if best.coverage < LEAST_COVERAGE:
        lines.append(f"Even so, its intervals cover only {best.coverage:.0%} under the worst shape of spillover.")
    for metric, own in best.metrics.items():
        least = min((found.detectable for each in candidates if (found := each.metrics[metric])), default=np.inf)
        finds = f"finds a lift of {own.detectable:.1%} in" if own else "would seldom give a verdict on"
        lines.append(f"It {finds} {metric}.")
        if effect and least > effect:
            lines[-1] += f" No design here can find the {effect:.1%} that you expect: {REMEDY}."
        elif effect and not (own and own.detectable <= effect):
            lines[-1] += f" Only a design with more bias can find the {effect:.1%} that you expect."
    return [*lines, *_on_units(by_unit, best)]


def on_saturations(two_stage: JudgedDesign, whole: JudgedDesign) -> str:
    if len(two_stage.decided) < len(whole.decided):
        return f"With {two_stage.name}, {whole.name} would seldom give a verdict."
    figures = f"an error of {two_stage.error:.1%} against {whole.error:.1%} on the same draws"
    if two_stage.coverage >= min(LEAST_COVERAGE, whole.coverage) and two_stage.error < whole.error:
        return f"With {two_stage.name}, {whole.name} would do better: {figures}. To use them, set `saturations`."
    return f"With {two_stage.name}, {whole.name} would do no better: {figures}, covering {two_stage.coverage:.0%}."


def _on_units(by_unit: JudgedDesign, best: JudgedDesign | None) -> list[str]:
    if not by_unit.decided or (best and len(by_unit.decided) < len(best.decided)):
        return []
    if by_unit.coverage >= LEAST_COVERAGE and (best is None or by_unit.error <= best.error):
        return ["A test randomized by unit would do as well, with no clusters: set `randomized_by: unit`."]
    if by_unit.coverage < LEAST_COVERAGE and (best is None or by_unit.noise <= best.noise):
        return [
            "A test randomized by unit would be as quiet, "
            f"but under the worst shape of spillover its intervals cover only {by_unit.coverage:.0%}."
        ]
    return []
