"""The estimators in plain Python, straight from their definitions. It shares no code with netab."""

from collections import defaultdict
from statistics import fmean


class Reference:
    def __init__(self, edges, cluster_of, arm_of, chances, y, f):
        self.cluster_of, self.arm_of, self.chances, self.y, self.f = cluster_of, arm_of, chances, y, f
        self.near = defaultdict(set)
        for u, v in edges:
            if u is not None and v is not None and u != v:
                self.near[u].add(v)
                self.near[v].add(u)

    def touched(self, unit):
        """None stands for the neighbours that are in no cluster."""
        return {self.cluster_of.get(each) for each in self.near[unit] | {unit}}

    def used(self, estimator, arm):
        units = [unit for unit, cluster in self.cluster_of.items() if self.arm_of.get(cluster) == arm]
        if estimator in ("ht", "hajek", "cae"):
            return [unit for unit in units if all(self.arm_of.get(each) == arm for each in self.touched(unit))]
        if estimator in ("mii", "amii"):
            return [unit for unit in units if len(self.touched(unit)) == 1]
        return list(self.cluster_of) if estimator == "gnn" else units

    def clusters(self, estimator, arm):
        return {self.cluster_of[unit] for unit in self.used(estimator, arm)}

    def mean(self, estimator, arm, without=None):
        units = [unit for unit in self.used(estimator, arm) if self.cluster_of[unit] != without]
        y = {unit: self.y.get(unit, 0.0) for unit in units}
        weight = {unit: self.chances[arm] ** -len(self.touched(unit)) for unit in units}
        if estimator in ("dim", "mii"):
            return fmean(y.values())
        if estimator in ("ht", "hajek"):
            total = sum(weight[unit] * y[unit] for unit in units)
            return total / (len(self.cluster_of) if estimator == "ht" else sum(weight.values()))
        if estimator == "cae":
            clusters = {self.cluster_of[unit] for unit in units}
            return fmean(fmean(y[unit] for unit in units if self.cluster_of[unit] == each) for each in clusters)
        predicted = fmean(self.f[unit, arm] for unit in self.cluster_of)
        return predicted if estimator == "gnn" else predicted + fmean(y[unit] - self.f[unit, arm] for unit in units)

    def jackknife(self, estimator, arm):
        """What each cluster adds to the arm's mean."""
        left_out = {each: self.mean(estimator, arm, each) for each in set(self.cluster_of.values())}
        centre = fmean(left_out.values())
        return {each: (centre - mean) * (1 - 1 / len(left_out)) ** 0.5 for each, mean in left_out.items()}

    def influence(self, estimator, arm):
        """The same; but a clean unit is charged to every cluster that could have spoilt it."""
        if estimator not in ("ht", "hajek", "cae"):
            return self.jackknife(estimator, arm)
        units = self.used(estimator, arm)
        weight = {unit: self.chances[arm] ** -len(self.touched(unit)) for unit in units}
        if estimator == "cae":
            weight = {unit: 1 / sum(self.cluster_of[each] == self.cluster_of[unit] for each in units) for unit in units}
        total, mean = (
            (len(self.cluster_of), 0) if estimator == "ht" else (sum(weight.values()), self.mean(estimator, arm))
        )
        charged = dict.fromkeys(self.cluster_of.values(), 0.0)
        for unit in units:
            for each in self.touched(unit):
                charged[each] += weight[unit] * (self.y.get(unit, 0.0) - mean) / total / len(self.touched(unit)) ** 0.5
        centre = fmean(charged.values()) if estimator == "ht" else 0
        return {each: value - centre for each, value in charged.items()}

    def noises(self, estimator, arm, control):
        """The standard error and degrees of freedom of the jackknife, and of drawing the clusters again."""
        sides = (arm, control)
        clusters = [len(self.clusters(estimator, side)) for side in sides]
        n, m = (len(self.used(estimator, side)) for side in sides)
        a, b = (self.jackknife(estimator, side) for side in sides)
        left_out = [(a[each] - b[each]) ** 2 for each in a]
        a, b = (self.influence(estimator, side) for side in sides)
        redrawn = [(n * a[each] + m * b[each]) ** 2 / (n * m) for each in a]
        return [
            (sum(parts) ** 0.5, min(most, 3 * sum(parts) ** 2 / sum(part**2 for part in parts) - 1))
            for parts, most in ((left_out, min(clusters) - 1), (redrawn, sum(clusters) - 2))
        ]
