"""The regressors of `amii_reg` and `amii_cal`, which explain the metric in units of its noise: `y / scale`.

Each is a *trait* of the unit times a function of its *exposure*, and most also get a copy for each own arm.
The *plain* ones let the arm and the exposed share act additively, in proportion to the unit's baseline, or both.
The rest let the unit's own arm act with each of its traits.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from netab_spark.plugin import Array, Term, Unavailable, Unit, exposures

MAX_COLUMNS = 300
"""With the exposures of each arm. The driver holds their products for each group of clusters."""
SLIGHT = 1.0
"""A penalty of k says that a coefficient is about 1 / sqrt(k) of the noise's standard deviation."""
CONSTANT, BASELINE, PREDICTED_LEVEL, IF_CONNECTED = "constant", "baseline", "predicted level", ", if connected"
TIMES = ", times "
"""In the name of a trait that is another times a factor, which follows from the unit's chances."""


@dataclass(frozen=True)
class Share:
    """The share of neighbours at one level, or their mean of that."""

    level: int
    hop: int = 0


@dataclass(frozen=True)
class Feature:
    trait: str
    exposure: Share | None = None


@dataclass(frozen=True)
class Column:
    feature: Feature
    own_level: int | None = None
    """If set, the column is 0 for the units of other levels."""


def _assigns_all(unit: Unit) -> bool:
    return sum(unit.chances) > 1 - 1e-9


def _rarity(arm: int, modifier: str) -> str:
    return f"{modifier}{TIMES}the rarity of arm {arm}"


def _rarities(unit: Unit, modifiers: dict[str, Term]) -> dict[str, Term]:
    """Traits that carry the effect, so that each block counts by its size and not by its chances (Bang and Robins,
    2005)."""
    return {
        _rarity(arm, name): term / chance
        for arm, chance in enumerate(unit.own_chances)
        for name, term in modifiers.items()
    }


def _expectations(unit: Unit, by_own_arm: dict[str, Term], by_share: dict[str, Term]) -> dict[str, Term]:
    """Under unequal chances, the expected values of the columns that the draw moves. Beside them, those columns cannot
    stand in for what sets the blocks apart (Borusyak and Hull, 2023)."""
    expectations: dict[str, Term] = {}
    # Where everyone has an arm, the control's follow from the others'.
    first = int(_assigns_all(unit))
    for arm, chance in enumerate(unit.own_chances[first:], start=first):
        near, far = (shares[arm] for shares in unit.expected_shares)
        expectations |= {f"{name}{TIMES}the chance of arm {arm}": term * chance for name, term in by_own_arm.items()}
        expectations |= {f"{name}{TIMES}the expected share {arm}": term * near for name, term in by_share.items()}
        expectations[f"expected share over the chance of arm {arm}"] = near / chance
        expectations |= {f"expected second hop of arm {arm}": far} if len(unit.shares) > 1 else {}
    return expectations


class Features:
    def __init__(self, unit: Unit, *, predicted: bool = False) -> None:
        self._unit = unit
        self.levels = len(unit.shares[0])
        linear = {"log degree": unit.degree.log1p(), "degree": unit.degree, "c": unit.c}
        # The baseline is fitted within clusters, so it misjudges a trait that whole clusters share, such as a country.
        # Times the sensitivity, a trait's column corrects that slope.
        linear |= {f"covariate {number}": term * unit.sensitivity for number, term in enumerate(unit.covariates)}
        corrections = [term * unit.sensitivity for term in unit.near_covariates]
        corrections = [unit.sensitivity, *corrections] if corrections else []
        pre = {} if unit.pre is None else {"pre": unit.pre / unit.scale}
        pre |= {PREDICTED_LEVEL: unit.predictions[0] / unit.scale} if predicted else {}
        effects = {
            f"predicted effect {arm}": (unit.predictions[arm] - unit.predictions[0]) / unit.scale
            for arm in range(1, len(unit.chances) if predicted else 0)
        }
        modifiers = {CONSTANT: Term.of(1), BASELINE: unit.baseline / unit.scale}
        # A share is lower where there is nobody to be exposed to, so it would pick up whatever sets such units apart.
        exposable = {name + IF_CONNECTED: term * unit.full_shares[0] for name, term in (modifiers | effects).items()}
        exposable |= {"second hop": unit.full_shares[1]} if len(unit.shares) > 1 else {}
        connected = exposable if unit.has_isolated else {}
        if unit.outside is not None:
            connected |= {f"{name}, by outsiders": term * unit.outside for name, term in modifiers.items()}
        # Unless far-reaching clusters stand out in this metric, their reach would only soak up draws.
        reaches = [term * abs(unit.heed - 1).exceeds(0) for term in unit.reaches]
        surroundings = [*unit.surroundings, *corrections, *reaches, *unit.community_controls]
        around = {f"surroundings {number}": term for number, term in enumerate(surroundings)}
        own, rarities = {**modifiers, **linear, **pre, **connected}, _rarities(unit, modifiers)
        self._modifiers = [*modifiers, *effects, *rarities]
        """The traits that carry the effect in the plain model."""

        columns = self._columns([*own, *rarities], [*own, *rarities], list(effects))
        expectations = _expectations(unit, own | effects, modifiers | effects)
        if self._width(columns) > MAX_COLUMNS:
            raise Unavailable(f"the regression would have over {MAX_COLUMNS} columns; use fewer arms or covariates")
        if self._width(columns) + len(expectations) > MAX_COLUMNS:
            # A trait may act by own arm only beside its expected value, so with no room for both, neither is there.
            columns = self._columns([*own, *rarities], [*modifiers, *rarities], list(effects))
            expectations = _expectations(unit, modifiers | effects, modifiers | effects)
        self._traits = {**own, **effects, **rarities, **expectations, **around}
        self._predicted = {PREDICTED_LEVEL, *effects, *(name + IF_CONNECTED for name in effects)}
        self._predicted |= {name for name in expectations if name.partition(TIMES)[0] in self._predicted}
        self.columns = columns + [Column(Feature(trait)) for trait in (*expectations, *around)]
        features = dict.fromkeys(column.feature for column in self.columns)
        self.places = {feature: place for place, feature in enumerate(features)}
        """Each feature's place in `observed` and `launched`. The first is the constant."""

    def _columns(self, traits: list[str], by_own_arm: list[str], effects: list[str]) -> list[Column]:
        """Of the unit's own traits, and of its exposures. `effects` are the predicted ones."""
        columns = [Column(Feature(trait)) for trait in traits]
        columns += [Column(Feature(trait), level) for level in range(1, self.levels) for trait in by_own_arm]
        for level in range(1, self.levels):
            columns += [Column(Feature(CONSTANT, Share(level, hop))) for hop in range(len(self._unit.shares))]
            columns += [
                Column(Feature(name, Share(level))) for name in (BASELINE, _rarity(level, CONSTANT)) if name in traits
            ]
        for arm, effect in enumerate(effects, start=1):
            alone, exposed = Feature(effect), Feature(effect, Share(arm))
            columns += [Column(alone), Column(alone, arm), Column(exposed)]
        return columns

    def _width(self, columns: list[Column]) -> int:
        of_shapes = len(exposures(self._unit, 1)) * (len(self._unit.chances) - 1)
        return sum(column.feature.trait != BASELINE for column in columns) + of_shapes

    def _term(self, feature: Feature, share_of: Callable[[Share], Term | None]) -> Term:
        trait, exposure = self._traits[feature.trait], feature.exposure
        if exposure is None:
            return trait
        if (share := share_of(exposure)) is None:
            return Term.of(0)
        return trait * share

    def observed(self) -> list[Term]:
        """The features at the assignment that was drawn."""
        return [self._term(feature, lambda each: self._unit.shares[each.hop][each.level]) for feature in self.places]

    def launched(self, arm: int) -> list[Term]:
        """The features if everyone had this arm."""
        full = self._unit.full_shares

        def share(exposure: Share) -> Term | None:
            # How many outsiders a unit has is no draw, so the slope on it says only what such units are like.
            if exposure.level < len(self._unit.chances):
                return full[exposure.hop] if exposure.level == arm else None
            if not exposure.hop:
                return self._unit.outside
            return self._unit.shares[1][exposure.level] if _assigns_all(self._unit) else None

        return [self._term(feature, share) for feature in self.places]

    def modifiers(self) -> list[Term]:
        return [self._traits[trait] for trait in self._modifiers]

    def pick_modifiers(self, exposure: Share | None = None) -> Array:
        """The matrix from [features, y] to each modifier times this exposure. A row is 0 if that is no feature."""
        return np.array(
            [[each == Feature(trait, exposure) for each in (*self.places, None)] for trait in self._modifiers], float
        )

    def expansion(self, gram: Array) -> Array:
        """For each own level, the matrix from [features, y] to [standardized columns, centred y]."""
        squares, centring = gram.diagonal() / gram[0, 0], self._centring(gram[0] / gram[0, 0])
        gram = centring.T @ gram @ centring
        means = gram[0] / gram[0, 0]
        variances = gram.diagonal() / gram[0, 0] - means**2
        standardize = np.eye(len(gram))
        standardize[0, -1] = -means[-1]
        for feature, place in self.places.items():
            if feature.trait != CONSTANT:
                alone = self.places[Feature(feature.trait)]
                scale = variances[alone] ** -0.5 if variances[alone] > 1e-10 * squares[alone] else 0.0
                standardize[place, place] = scale
                standardize[self.places[Feature(CONSTANT, feature.exposure)], place] = -means[alone] * scale
        picked = centring @ standardize[:, [self.places[column.feature] for column in self.columns] + [-1]]
        active = [[each.own_level in (None, level) for each in self.columns] + [True] for level in range(self.levels)]
        return np.asarray(picked * np.array(active)[:, None, :])

    def _centring(self, means: Array) -> Array:
        """Takes each trait less its mean where it is times a factor. Otherwise the product is nearly the factor itself,
        and the penalty on what is left is not slight."""
        centring = np.eye(len(means))
        for feature, place in self.places.items():
            trait, times, factor = feature.trait.partition(TIMES)
            if times and trait != CONSTANT:
                centring[self.places[Feature(CONSTANT + TIMES + factor)], place] = -means[self.places[Feature(trait)]]
        return centring

    def penalties(self) -> Array:
        return np.array([0.0 if column.feature.trait == CONSTANT else SLIGHT for column in self.columns])

    def pick_column(self, trait: str, exposure: Share) -> Array:
        return np.array([column == Column(Feature(trait, exposure)) for column in self.columns], float)

    def of_predictions(self) -> tuple[Array, Array]:
        """Which columns come from the predictions: those that explain a unit's level, and those that carry effects."""
        predicted = np.array([column.feature.trait in self._predicted for column in self.columns])
        exposed = np.array([bool(column.own_level or column.feature.exposure) for column in self.columns])
        return predicted & ~exposed, predicted & exposed

    def plain(self, hops: int = 2) -> Array:
        """Which columns the plain model has, among those that look at most this far."""

        def is_plain(column: Column) -> bool:
            carries, exposure = column.feature.trait in self._modifiers, column.feature.exposure
            if exposure is None:
                return column.own_level is None or carries
            return column.own_level is None and carries and exposure.hop < hops

        return np.array([is_plain(column) for column in self.columns])
