"""Which groups were drawn together, and what that does to the two views of the noise.

Without blocks or saturations, each group stands alone, and none of this is needed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from netab_spark.inference.terms import Array


@dataclass(frozen=True, eq=False)
class Strata:
    """The groups are laid out as (part, position, stratum).

    A *stratum* is a set of drawers that holds each option about as often as its block does, or a bundle of such sets.
    Each of its *positions* has drawers of one option. Under saturations, a cluster's units are split into *parts*.
    """

    drawers: Array
    """Their number, shaped (position, stratum)."""
    chances: Array
    """Shaped (stratum, option). The last option is none."""
    are_fixed: bool
    """Whether the numbers within a stratum were."""
    saturations: Array | None = None
    """Shaped (option, arm): the chances of a unit."""
    parts: int = 1

    @property
    def groups(self) -> int:
        return self.parts * self.drawers.size

    def within(self, saturation: int) -> Strata:
        """For the units of the clusters that drew this one."""
        return replace(self, chances=np.broadcast_to(np.eye(self.chances.shape[1])[saturation], self.chances.shape))

    def totals(self, by_group: Array) -> Array:
        """By stratum."""
        return np.asarray(by_group.reshape(-1, len(self.chances), *by_group.shape[1:]).sum(axis=0))

    def drawers_with(self, by_group: Array) -> Array:
        """Those of the groups that have any of something, whichever the part."""
        has_any = by_group.reshape(self.parts, self.drawers.size, *by_group.shape[1:]).any(axis=0)
        return np.asarray(self.drawers.ravel() @ has_any)

    def left_out(self, by_group: Array) -> Array:
        """From what each group adds to a result: what a block's level adds to both arms then cancels."""
        strata = len(self.chances)
        return np.asarray(self.totals(by_group) * np.sqrt(strata / max(strata - 1, 1)))

    def weights(self, arms: int) -> Array:
        """Shaped (group, arm): the inverse of each group's chance, where 1 is that of the average."""
        if self.saturations is not None:
            return np.ones((self.groups, arms))
        sizes, chances = self.drawers.sum(axis=0), self.chances[:, :arms]
        return np.tile(sizes @ chances / sizes.sum() / chances, (len(self.drawers), 1))

    def effective_shares(self, units: Array) -> Array:
        """For each arm, the share of its drawers that would tell as much if all had the largest weight among them.

        `units` is shaped (group, arm). Few drawers of a block with a small chance stand for all of that block."""
        if self.saturations is not None:
            return np.ones(units.shape[1])
        drawers, weights = self.drawers.reshape(-1, 1) * (units > 0), self.weights(units.shape[1])
        most = drawers.sum(axis=0) * (weights * (drawers > 0)).max(axis=0)
        return np.asarray(np.divide((drawers * weights).sum(axis=0), most, out=np.ones_like(most), where=most > 0))

    def among_assigned(self, has_arm: Array) -> Strata:
        """Given which groups drew some arm."""
        if self.saturations is not None:
            with_arm = self.saturations.sum(axis=1, keepdims=True)
            given, chances = self.saturations / np.where(with_arm, with_arm, 1), self.chances * (with_arm.T > 0)
        else:
            given, chances = None, self.chances * (np.arange(self.chances.shape[1]) < self.chances.shape[1] - 1)
        drawers = self.drawers * has_arm.reshape(self.parts, *self.drawers.shape).any(axis=0)
        return replace(self, drawers=drawers, chances=chances / chances.sum(axis=1, keepdims=True), saturations=given)

    def redrawn(self, pull: Array, units: Array) -> Array:
        """Deviations whose squares add up to the variance of a pull, if all is drawn again as it was.

        `pull` is shaped (group, level, result), and `units` (group, level). These are shaped (stratum, any, result).
        """
        levels = pull.shape[1]
        by_part = pull.reshape(self.parts, *self.drawers.shape, levels, -1)
        if self.saturations is None:
            return _by_stratum(self._first_stage(by_part[0], self.chances[:, :levels]))
        given = np.column_stack([self.saturations, 1 - self.saturations.sum(axis=1)]).clip(0)[:, :levels]
        of_clusters = np.einsum("ol,pslr->psor", given, by_part.sum(axis=0))
        sizes = units.sum(axis=1).reshape(by_part.shape[:3])
        stages = self._first_stage(of_clusters, self.chances), self._second_stage(by_part, sizes, given)
        return np.concatenate(list(map(_by_stratum, stages)), axis=1)

    def _first_stage(self, pull: Array, chances: Array) -> Array:
        """Shaped (position, stratum, option, result), as the pull is."""
        pull = _centred(pull, self.drawers) if self.are_fixed else pull
        expected = np.einsum("so,psor->psr", chances, pull)
        return np.asarray((pull - expected[:, :, None]) * np.sqrt(chances)[..., None])

    def _second_stage(self, pull: Array, sizes: Array, given: Array) -> Array:
        """Each unit draws alone, so what a cluster's units have in common counts for each, and not for each pair."""
        common = pull.sum(axis=0) / np.sqrt(np.maximum(sizes.sum(axis=0), 1))[..., None, None]
        own = np.concatenate([_centred(pull, sizes), common[None]]).reshape(-1, *pull.shape[2:])
        expected = np.einsum("ol,pslr->psor", given, own)
        shares = np.sqrt(self.chances[:, :, None] * given)
        return np.asarray((own[:, :, None] - expected[:, :, :, None]) * shares[..., None])


def _centred(totals: Array, sizes: Array) -> Array:
    """Less their common mean over the first axis, and raised for the freedom that this takes. Each is a total over
    `sizes` drawers, and has two more axes than those."""
    shares = sizes / np.maximum(sizes.sum(axis=0), 1)
    freedom = 1 - (shares**2).sum(axis=0)
    factor = np.where(freedom > 1e-9, 1 / np.sqrt(np.maximum(freedom, 1e-9)), 0.0)
    return np.asarray((totals - shares[..., None, None] * totals.sum(axis=0)) * factor[..., None, None])


def _by_stratum(deviations: Array) -> Array:
    """From the shape (any, stratum, ..., result)."""
    return deviations.swapaxes(0, 1).reshape(deviations.shape[1], -1, deviations.shape[-1])
