"""A made-up social network, and how its users behave."""

from __future__ import annotations

import numpy as np

from netab_spark.graph.memory import Array, MemoryGraph


def social_edges(units: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Communities of uneven sizes, with log-normal degrees. Popular users have more friends outside theirs."""
    communities = max(units // 80, 2)
    shares = rng.lognormal(0, 0.6, communities)
    community = np.sort(rng.choice(communities, units, p=shares / shares.sum()))
    popularity = rng.lognormal(0, 0.9, units)
    src = np.repeat(np.arange(units), 1 + rng.poisson(3 * popularity))
    # A friend is drawn in proportion to popularity, from a stretch of this line: one community, or all of it.
    line = np.concatenate([[0], popularity.cumsum()])
    bounds = line[np.searchsorted(community, np.arange(communities + 1))]
    far = rng.random(len(src)) < 0.3 * popularity[src] / (1 + popularity[src])
    low, high = np.where(far, 0, bounds[community[src]]), np.where(far, line[-1], bounds[community[src] + 1])
    return src, np.minimum(np.searchsorted(line, rng.uniform(low, high), side="right") - 1, units - 1)


class Behaviour:
    """A share button: it helps its user a little, and the friends who get the shares much more. It also draws likes to
    its user's posts, but those are likes that the friends' posts would have had."""

    def __init__(self, graph: MemoryGraph, rng: np.random.Generator) -> None:
        self._graph = graph
        self.tenure = rng.gamma(2, 1 + np.log1p(graph.degree) / 2)
        self.platform = rng.choice(["android", "ios", "web"], graph.size, p=[0.5, 0.35, 0.15])
        self._activity = rng.gamma(4, 1 / 4, graph.size) * (0.6 + 0.05 * self.tenure)

    def rates(self, treated: Array) -> dict[str, Array]:
        """Each unit's expected daily counts."""
        friends, reach = self._graph.neighbour_mean(treated), np.log1p(self._graph.degree)
        views = 10 * self._activity
        return {
            "messages": self._activity * (1 + 0.5 * reach) * (1 + 0.05 * treated + 0.35 * friends),
            "likes": 6 * self._activity * (1 + 0.8 * (treated - friends) * (self._graph.degree > 0)),
            "views": views,
            "clicks": views * (0.1 + 0.004 * treated + 0.004 * friends),
            "crashes": np.full(self._graph.size, 0.2),
        }

    def true_effects(self, days: int) -> dict[str, tuple[float, float]]:
        """Everyone treated against nobody treated: each metric's effect, and its lift."""

        def means(treated: float) -> dict[str, float]:
            daily = {name: float(rate.mean()) for name, rate in self.rates(np.full(self._graph.size, treated)).items()}
            return {name: days * mean for name, mean in daily.items()} | {
                "click_rate": daily["clicks"] / daily["views"]
            }

        off, on = means(0.0), means(1.0)
        return {name: (round(on[name] - off[name], 12), round(on[name] / off[name] - 1, 12)) for name in off}
