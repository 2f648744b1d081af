"""A pruned linear model or tree as convex regions of dose features, in each of which the risk limit holds."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rtocl.adaptation.limit import PatientLimit
from rtocl.dose.metrics import Feature
from rtocl.errors import InputError
from rtocl.ocl._network import Network
from rtocl.ocl._trees import Leaf, Trees
from rtocl.patient.names import is_target


@dataclass(frozen=True)
class HalfSpace:
    """`sum(factor * feature) <= bound`, scaled so that the largest factor is 1 or -1."""

    factors: Mapping[Feature, float]
    bound: float

    def __str__(self) -> str:
        lead = next(iter(self.factors))
        sign = 1 if any(factor > 0 for factor in self.factors.values()) else -1
        terms = [f"{'' if sign * f == 1 else f'{sign * f:.3g} '}{feature}" for feature, f in self.factors.items()]
        total = " + ".join(terms).replace("+ -", "- ")
        return f"{total} {'<=' if sign > 0 else '>='} {sign * self.bound:.2f} {lead.metric.unit}"


Region = tuple[HalfSpace, ...]


@dataclass(frozen=True)
class Choices:
    """Where a plan may go.

    Attributes:
        regions: The limit holds in each. Empty if the model allows it at no dose.
        fallback: Where the risk is lowest, to aim at if there is no region.
        refused: Organ features for which the model offers a lower risk at a higher dose.
    """

    regions: Sequence[Region]
    fallback: Region
    refused: Sequence[Feature]

    def __str__(self) -> str:
        if not self.regions or () in self.regions:
            return "the limit holds at any dose" if self.regions else "the limit holds at no dose"
        return "; or ".join(" and ".join(map(str, region)) for region in self.regions)


def choices(applied: PatientLimit, baseline: Mapping[str, float]) -> Choices:
    """The regions of a limit, without those that rely on more dose to an organ than `baseline` gives."""
    model, (pruned, *others) = applied.model, applied.pruned.members
    names = [column.input for column in pruned.columns]
    if other := [model.dose[name].feature for name in names if model.dose[name].feature.metric.kind != "Dmean"]:
        raise InputError(f"The model {model.name} uses {other[0]}. Plans can be adapted under mean doses only.")
    space = _Space(
        [model.dose[name].feature for name in names],
        np.array([model.dose[name].scale for name in names]),
        np.array([baseline[name] for name in names]),
    )
    score = pruned.score_for(applied.limit.max_risk)
    if not others and isinstance(pruned.form, Network) and len(pruned.form.layers) == 1:
        layer = pruned.form.layers[0]
        return _linear(space, layer.weights[:, 0], float(np.clip(score, -1e3, 1e3) - layer.bias[0]))
    if not others and isinstance(pruned.form, Trees) and len(pruned.form.trees) == 1:
        form, leaves = pruned.form, pruned.form.trees[0].leaves(len(names))
        return _tree(space, [Leaf(a.above, a.up_to, (a.value + form.bias)[-1:]) for a in leaves], score)
    raise InputError(
        f"The model {model.name} is neither linear nor a single tree, so plans cannot be adapted under it."
    )


@dataclass(frozen=True)
class _Space:
    features: Sequence[Feature]
    scales: np.ndarray
    baseline: np.ndarray

    @property
    def organs(self) -> np.ndarray:
        return np.array([not is_target(feature.structure) for feature in self.features], dtype=bool)

    def half_space(self, coefficients: np.ndarray, bound: float) -> HalfSpace:
        factors: dict[Feature, float] = {}
        for feature, factor in zip(self.features, (coefficients * self.scales).tolist(), strict=True):
            if factor:
                factors[feature] = factors.get(feature, 0) + factor
        largest = max(map(abs, factors.values()))
        return HalfSpace({feature: factor / largest for feature, factor in factors.items()}, bound / largest)

    def box(self, above: np.ndarray, up_to: np.ndarray) -> Region:
        unit = np.eye(len(self.features))
        lower = [self.half_space(-unit[j], -above[j]) for j in np.flatnonzero(np.isfinite(above))]
        return (*lower, *(self.half_space(unit[j], up_to[j]) for j in np.flatnonzero(np.isfinite(up_to))))


def _linear(space: _Space, coefficients: np.ndarray, bound: float) -> Choices:
    """An organ with a negative coefficient counts as min(its dose, its baseline dose): one row for each case."""
    protective = np.flatnonzero((coefficients < 0) & space.organs)
    rows, possible = [], True
    for frozen in itertools.product([False, True], repeat=len(protective)):
        chosen = protective[list(frozen)]
        rest = coefficients.copy()
        rest[chosen] = 0
        room = bound - float(coefficients[chosen] @ space.baseline[chosen])
        possible &= room >= 0 or bool(np.any(rest < 0))
        if rest.any():
            rows.append(space.half_space(rest, room))
    return Choices([tuple(rows)] if possible else [], tuple(rows), [space.features[j] for j in protective.tolist()])


def _tree(space: _Space, leaves: Sequence[Leaf], score: float) -> Choices:
    def raised(leaf: Leaf) -> np.ndarray:
        return np.asarray((leaf.above >= space.baseline) & space.organs)

    allowed = [leaf for leaf in leaves if not raised(leaf).any()]
    refused = np.any([raised(leaf) & (leaf.value[0] <= score) for leaf in leaves], axis=0)
    lowest = min(allowed, key=lambda leaf: leaf.value[0])
    boxes = _merged([(leaf.above, leaf.up_to) for leaf in allowed if leaf.value[0] <= score])
    return Choices(
        [space.box(*box) for box in boxes],
        space.box(lowest.above, lowest.up_to),
        [space.features[j] for j in np.flatnonzero(refused).tolist()],
    )


def _merged(boxes: list[tuple[np.ndarray, np.ndarray]]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Join boxes that share a whole face, so that there are fewer to solve and to read."""
    for (i, a), (j, b) in itertools.permutations(enumerate(boxes), 2):
        differ = (a[0] != b[0]) | (a[1] != b[1])
        if differ.sum() == 1 and a[1][differ] == b[0][differ]:
            return _merged([(a[0], b[1]), *(box for k, box in enumerate(boxes) if k not in (i, j))])
    return boxes
