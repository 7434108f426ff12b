"""Weighted means over clean units, whose noise comes from their neighbours' clusters as well as their own."""

from netab_spark.plugin import Array, Estimate, Reach, Request, Sums, Term, Unit


def weighted_sums(unit: Unit, weight: Term) -> dict[str, Request]:
    # Each of a unit's c clusters could have spoilt it. With 1 / sqrt(c) each, its variance is counted once.
    reached = Reach([weight / unit.c**0.5], [unit.y, 1], by_share=False)
    return {"weighted_y": weight * unit.y, "weight": weight, "reached": reached}


def reached(sums: Sums) -> tuple[Array, Array]:
    """The weighted metric and the weight that hang on each group's draw, shaped (group, arm)."""
    charged = sums.by_group("reached")[:, : sums.arms, 0]
    return charged[..., 0], charged[..., 1]


def weighted_mean(sums: Sums) -> Estimate:
    means = sums["weighted_y"] / sums["weight"]
    weighted_y, weight = reached(sums)
    return Estimate(means, influence=(weighted_y - means[0] * weight) / sums["weight"][0])
