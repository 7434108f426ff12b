"""How arms are drawn: the config's keys for it, and the one `Scheme` that they amount to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated

from pydantic import Field, model_validator

from netab_spark.config.fields import MAX_ARMS, Chances, Name, Section, Share, Text
from netab_spark.errors import suggest

ROUNDING = 1e-9
SATURATION = "saturation"
"""The column that names each cluster's."""
BlockArms = Annotated[dict[Name, Chances], Field(max_length=1000)]


class Blocks(Section):
    column: Text = "block"
    """Of `tables.assignments`, or else of `tables.clusters` or `tables.units`."""
    arms: BlockArms = Field(default_factory=dict)
    """The chances in the blocks that have their own."""


class Saturation(Section):
    chance: Annotated[Share, Field(gt=0)]
    """That a cluster draws it."""
    arms: Annotated[dict[Name, Share], Field(min_length=1, max_length=MAX_ARMS)]
    """The chances for that cluster's units."""


Saturations = Annotated[dict[Name, Saturation], Field(max_length=20)]


class Layer(Section):
    name: Name
    """Experiments with the same one share out the clusters, or the units."""
    start: float = Field(alias="from")
    stop: float = Field(alias="to")

    @model_validator(mode="after")
    def _valid(self) -> Layer:
        if not 0 <= self.start < self.stop <= 1:
            raise ValueError(
                f"a slice lies within 0 to 1, with `from` below `to`; this one is from {self.start:g} to {self.stop:g}"
            )
        return self


@dataclass(frozen=True)
class Scheme:
    """Each *drawer*, a cluster or a unit, draws an *option*: an arm, or a saturation whose units then draw arms.

    It draws alone, or with the others of its block in fixed numbers. One outside the layer's slice draws nothing.
    """

    kinds: tuple[dict[str, float], ...]
    """The arms' chances, the control first: the usual ones and then those of some blocks; or each saturation's."""
    names: Mapping[str, int] = field(default_factory=dict)
    """The kind of each saturation, or of each block that has its own chances."""
    of_saturations: tuple[float, ...] = ()
    """Their chances."""
    block_column: str | None = None
    width: float = 1.0
    """Of the slice."""

    @property
    def cache_key(self) -> object:
        return self.kinds, self.names, self.of_saturations, self.block_column, self.width

    @property
    def is_two_stage(self) -> bool:
        return bool(self.of_saturations)

    @property
    def has_unequal_chances(self) -> bool:
        """Whether, before anything is drawn, some units are likelier than others to get an arm."""
        return len(self.kinds) > 1 and not self.is_two_stage

    @property
    def is_independent(self) -> bool:
        """Whether each drawer of an arm drew it alone, with the same chances."""
        return not (self.is_two_stage or self.block_column)

    @property
    def options(self) -> list[str]:
        return list(self.names if self.is_two_stage else self.kinds[0])

    def chances_of_options(self, kind: int = 0) -> list[float]:
        """Over the whole layer, and last that of drawing none."""
        chances = [self.width * each for each in self.of_saturations or self.kinds[kind].values()]
        return [*chances, rest if (rest := 1 - sum(chances)) > ROUNDING else 0.0]

    @property
    def in_slice(self) -> dict[str, float]:
        """A unit's chance of each arm, unless its block has its own."""
        weighted = list(zip(self.of_saturations or [1.0], self.kinds, strict=False))
        return {arm: sum(chance * kind[arm] for chance, kind in weighted) for arm in self.kinds[0]}

    @property
    def arms(self) -> dict[str, float]:
        """The same over the whole layer."""
        return {arm: self.width * chance for arm, chance in self.in_slice.items()}

    @property
    def chances_by_kind(self) -> list[list[float]]:
        """Given a unit's block; or its saturation, after which comes having none."""
        if self.is_two_stage:
            return [*(list(kind.values()) for kind in self.kinds), [0.0] * len(self.kinds[0])]
        return [self.chances_of_options(kind)[:-1] for kind in range(len(self.kinds))]

    def among_assigned(self) -> Scheme:
        """For units that are known to have an arm."""
        kinds = tuple({arm: chance / sum(kind.values()) for arm, chance in kind.items()} for kind in self.kinds)
        return replace(self, kinds=kinds, width=1.0)

    @property
    def smallest_arm(self) -> str:
        """Of all but the control. A study plans for it."""
        return min(list(self.in_slice)[1:], key=self.in_slice.__getitem__)

    def with_two_arms(self, treatment: float, control: float) -> Scheme:
        """For a study. Saturations, and blocks with their own chances, keep those of the `smallest_arm`."""
        own = [{"control": next(iter(kind.values())), "treatment": kind[self.smallest_arm]} for kind in self.kinds]
        usual = own[0] if self.is_two_stage else {"control": control, "treatment": treatment}
        return replace(self, kinds=(usual, *own[1:]))

    def without_blocks(self) -> Scheme:
        return replace(self, block_column=None) if self.is_two_stage else Scheme(self.kinds[:1], width=self.width)


def scheme_of(
    key: str,
    control: str,
    arms: Mapping[str, float],
    saturations: Mapping[str, Saturation],
    blocks: Blocks | None,
    layer: Layer | None,
) -> Scheme:
    """`key` is what comes before `arms` in the config. Raises ValueError if the keys do not fit together."""
    if bool(arms) == bool(saturations):
        raise ValueError(f"{key}arms: give either `arms` or `saturations`")
    column, own = (blocks.column, blocks.arms) if blocks else (None, {})
    width = layer.stop - layer.start if layer else 1.0
    if saturations:
        if own:
            raise ValueError(
                f"{key}blocks.arms: with `saturations`, it is those that blocks draw, with the same chances"
            )
        return replace(_two_stage(f"{key}saturations", control, saturations), block_column=column, width=width)
    _check_chances(f"{key}arms", arms)
    _require_control(f"{key}arms", control, arms)
    kinds, names = [{control: arms[control], **arms}], {}
    for name, chances in own.items():
        if chances.keys() != arms.keys():
            raise ValueError(f"{key}blocks.arms.{name}: every block needs a chance of each of {', '.join(arms)}")
        _check_chances(f"{key}blocks.arms.{name}", chances)
        kinds += [] if chances in kinds else [{arm: chances[arm] for arm in kinds[0]}]
        names[name] = kinds.index(chances)
    return Scheme(tuple(kinds), names, (), column, width)


def _two_stage(key: str, control: str, saturations: Mapping[str, Saturation]) -> Scheme:
    _check_chances(key, {name: each.chance for name, each in saturations.items()})
    for name, each in saturations.items():
        _check_chances(f"{key}.{name}.arms", each.arms)
    arms = dict.fromkeys((arm for each in saturations.values() for arm, chance in each.arms.items() if chance), 0.0)
    _require_control(key, control, arms)
    if not 2 <= len(arms) <= MAX_ARMS:
        raise ValueError(f"{key}: together they must give from 2 to {MAX_ARMS} arms")
    kinds = tuple({arm: each.arms.get(arm, 0.0) for arm in (control, *arms)} for each in saturations.values())
    names = {name: kind for kind, name in enumerate(saturations)}
    return Scheme(kinds, names, tuple(each.chance for each in saturations.values()))


def _require_control(key: str, control: str, arms: Mapping[str, float]) -> None:
    if control not in arms:
        raise ValueError(f"control: {control!r} is not in `{key}`. {suggest(control, arms)}")


def _check_chances(key: str, chances: Mapping[str, float]) -> None:
    if sum(chances.values()) > 1 + ROUNDING:
        raise ValueError(f"{key}: the chances add up to {sum(chances.values()):g}, which is more than 1")
