"""The objective as a function of the voxel doses d. With t a term's dose, and means taken over its structure:

fidelity      mean((d - t)^2)
underdose     mean(max(t - d, 0)^2)
cold_spot     underdose, for the coldest part of a target, so its weight is no part of the objective's unit. Within
              `to_mm` of an organ that has a goal, t is lower, since that goal may need the room
overdose      mean(max(d - t, 0)^2)
mean          mean(d)
conformity    mean(d^2) in a ring around the structure
target        fidelity, except where a higher dose level overlaps it, or is so near that its dose has to spill over
falloff       overdose outside the targets, against a t that falls from each target's dose with the distance from it
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
import scipy
from scipy import ndimage

from rtocl._runtime.arrays import Bools, Floats, Ints
from rtocl._runtime.threads import in_threads
from rtocl.errors import InputError
from rtocl.evaluation.evaluator import Evaluator
from rtocl.evaluation.probe import Probe
from rtocl.patient.grid import Image
from rtocl.protocol.default_objective import organs_with_goals
from rtocl.protocol.protocol import Protocol, Term

# How steeply the dose is asked to fall from one level to a lower one.
_STEP_GY_PER_MM = 1.5
# In mimicking, a voxel outside the targets weighs a quarter of one within.
_OUTSIDE_WEIGHT = 0.5
_FAINT = 0.03
# There, a cold spot begins at this share of a voxel's dose, and has this many times its weight.
_HOLE, _HOLE_WEIGHT = 0.65, 200.0
# Beside an organ, a cold spot begins at this share of the term's dose.
_BESIDE_ORGANS = 0.6


@dataclass(frozen=True, eq=False)
class OneSided:
    """`sum(weights * max(signs * (d[voxels] - thresholds), 0)^2)`. A voxel may be there twice."""

    voxels: Ints
    weights: Floats
    thresholds: Floats
    signs: Floats

    @classmethod
    def of(cls, weights: Floats, thresholds: Floats | float, sign: float) -> "OneSided":
        """From arrays over all voxels."""
        voxels = np.flatnonzero(weights)
        return cls(
            voxels,
            weights[voxels],
            np.broadcast_to(thresholds, weights.shape)[voxels] * 1.0,
            np.full(len(voxels), sign),
        )

    @classmethod
    def joined(cls, parts: Sequence["OneSided"]) -> "OneSided":
        every = [cls.of(np.zeros(1), 0.0, 1.0), *parts]
        return cls(*(np.concatenate([getattr(each, name) for each in every]) for name in cls.__annotations__))

    def __len__(self) -> int:
        return len(self.voxels)

    def __getitem__(self, kept: Bools | Ints) -> "OneSided":
        return OneSided(self.voxels[kept], self.weights[kept], self.thresholds[kept], self.signs[kept])

    def excess(self, dose: Image) -> Floats:
        return np.asarray(self.signs * (dose.values.ravel()[self.voxels] - self.thresholds))


@dataclass(frozen=True, eq=False)
class Objective:
    """`sum(quadratic * d^2 + linear * d) + constant`, and the one-sided terms.

    Of their weights, `cold_weight` is on cold spots. `damping` adds `sum(damping * x^2)`, in the variables themselves.
    """

    quadratic: Floats
    linear: Floats
    constant: float
    one_sided: OneSided = field(default_factory=lambda: OneSided.joined([]))
    cold_weight: float = 0.0
    damping: Floats | None = None

    @property
    def unit(self) -> float:
        """The total weight of the terms that hold a target's dose."""
        return float(self.quadratic.sum() + self.one_sided.weights[self.one_sided.signs < 0].sum()) - self.cold_weight

    @property
    def stiffness(self) -> float:
        """How many times harder it resists a loss of the targets' dose than its unit says."""
        return 1 + self.cold_weight / self.unit if self.cold_weight else 1.0

    def above(self, fixed: Image) -> "Objective":
        """The same as a function of the dose that comes on top of a fixed one."""
        given, terms = fixed.values.ravel(), self.one_sided
        return Objective(
            self.quadratic,
            self.linear + 2 * self.quadratic * given,
            self.constant + float(np.sum((self.quadratic * given + self.linear) * given)),
            replace(terms, thresholds=terms.thresholds - given[terms.voxels]),
            self.cold_weight,
            self.damping,
        )

    @classmethod
    def of(cls, protocol: Protocol, evaluator: Evaluator) -> "Objective":
        """A voxel counts in a structure by its weight in the evaluator's mean dose."""
        quadratic, linear, constant = np.zeros(evaluator.grid.voxels), np.zeros(evaluator.grid.voxels), 0.0
        one_sided, cold_weight, distance = [], 0.0, cache(partial(_distance_mm, evaluator))
        if any(term.kind == "falloff" for term in protocol.terms):
            in_threads([partial(distance, name) for name in protocol.targets])
        for term in protocol.terms:
            if term.kind == "conformity":
                quadratic += term.weight * _ring(term, distance(term.structure), evaluator)
                continue
            if term.kind == "falloff":
                one_sided.append(_falloff(term, protocol, evaluator, distance))
                continue
            weights = term.weight * evaluator.sampler(term.structure).mean_weights
            if term.kind == "mean":
                linear += weights
                continue
            if term.kind == "cold_spot":
                one_sided.append(_cold_spot(term, weights, protocol, evaluator))
                cold_weight += float(weights.sum())
                continue
            if term.kind in ("underdose", "overdose"):
                one_sided.append(OneSided.of(weights, term.dose_gy, 1 if term.kind == "overdose" else -1))
                continue
            if term.kind == "target":
                weights, beside = _beside_higher_levels(term, weights, protocol, distance)
                one_sided += beside
            quadratic += weights
            linear -= 2 * term.dose_gy * weights
            constant += term.dose_gy**2 * float(weights.sum())
        return cls(quadratic, linear, constant, OneSided.joined(one_sided), cold_weight)


def mimicking(reference: Image, protocol: Protocol, evaluator: Evaluator, step_mm: float | None = None) -> Objective:
    """Closeness to a dose r: `mean((d - r)^2)` in each target, and `max(d - r, 0)^2` in the rest of the body.

    The targets also have a cold-spot term. Otherwise a limit drives the share that their goals let off to no dose.

    Args:
        step_mm: For a dose that changes on a coarser grid of this spacing, and only where r is not faint. Outside
            the targets, voxels that far apart then stand for the others.
    """
    grid = evaluator.grid
    if reference.grid == grid:
        wanted, is_known = reference.values.ravel() * 1.0, np.ones(grid.voxels, dtype=bool)
    else:
        probe = Probe.at(reference.grid, grid.centres(np.arange(grid.voxels)))
        wanted, is_known = probe.read(reference.values), probe.corner >= 0
    volumes = {name: evaluator.structures[name].volume_cc for name in protocol.targets}
    shares = {name: volume / sum(volumes.values()) + 1 / len(volumes) for name, volume in volumes.items()}
    quadratic = (
        np.sum([share * evaluator.sampler(name).mean_weights for name, share in shares.items()], axis=0) * is_known
    )
    outside = evaluator.structures["Body"].mask(grid).ravel() & is_known & (quadratic == 0)
    weights = outside * _OUTSIDE_WEIGHT / np.count_nonzero(quadratic)
    if step_mm:
        x, y, z = (max(round(step_mm / each), 1) for each in grid.spacing_mm)
        (counts := np.zeros(grid.shape))[::z, ::y, ::x] = x * y * z
        weights *= counts.ravel() * (wanted > _FAINT * protocol.prescription_gy)
    overdose = OneSided.of(weights, wanted, 1)
    cold = OneSided.of(_HOLE_WEIGHT * quadratic, _HOLE * wanted, -1)
    constant, one_sided = float(np.sum(quadratic * wanted**2)), OneSided.joined([overdose, cold])
    return Objective(quadratic, -2 * wanted * quadratic, constant, one_sided, float(cold.weights.sum()))


def _distance_mm(evaluator: Evaluator, name: str) -> Floats:
    """Of each voxel from a structure. It is negative inside."""
    grid = evaluator.grid
    inside = evaluator.sampler(name).mean_weights.reshape(grid.shape)
    spacing = grid.spacing_mm[::-1]
    # The surface lies half a voxel beyond the centres of the outermost voxels.
    return np.asarray(
        ndimage.distance_transform_edt(inside < inside.max() / 2, sampling=spacing) - min(spacing) / 2
    ).ravel()


def _ring(term: Term, distance: Floats, evaluator: Evaluator) -> Floats:
    ring = (
        (distance > term.from_mm) & (distance <= term.to_mm) & evaluator.structures["Body"].mask(evaluator.grid).ravel()
    )
    if not ring.any():
        raise InputError(
            f"No voxel lies {term.from_mm:g} to {term.to_mm:g} mm outside {term.structure}. Widen the conformity term."
        )
    return np.asarray(ring / ring.sum())


def _beside_higher_levels(
    term: Term, weights: Floats, protocol: Protocol, distance: Callable[[str], Floats]
) -> tuple[Floats, list[OneSided]]:
    """The weights that stay two-sided. The others allow any dose between the target's own and what spills over."""
    ceiling, own = np.full(len(weights), term.dose_gy), protocol.dose_of(term.structure)
    for name, dose in protocol.targets.items():
        if dose > own:
            ceiling = np.maximum(
                ceiling, term.dose_gy + dose - own - _STEP_GY_PER_MM * np.maximum(distance(name) - 4, 0)
            )
            weights = weights * (distance(name) > 0)
    near = weights * (ceiling > term.dose_gy)
    return weights - near, [OneSided.of(near, term.dose_gy, -1), OneSided.of(near, ceiling, 1)]


def _cold_spot(term: Term, weights: Floats, protocol: Protocol, evaluator: Evaluator) -> OneSided:
    own, grid = OneSided.of(weights, term.dose_gy, -1), evaluator.grid
    organs = [evaluator.sampler(name).mean_weights for name in organs_with_goals(protocol)] if term.to_mm else []
    if not len(inside := np.flatnonzero(sum(each >= each.max() / 2 for each in organs))):
        return own
    reach_mm = term.to_mm + min(grid.spacing_mm) / 2
    distances, _ = scipy.spatial.KDTree(grid.centres(inside)).query(
        grid.centres(own.voxels), distance_upper_bound=reach_mm
    )
    return replace(own, thresholds=own.thresholds * np.where(np.isfinite(distances), _BESIDE_ORGANS, 1))


def _falloff(term: Term, protocol: Protocol, evaluator: Evaluator, distance: Callable[[str], Floats]) -> OneSided:
    """A voxel weighs as much as one of the targets does under a term of the same weight."""
    grid, far = evaluator.grid, term.dose_gy / protocol.prescription_gy
    thresholds, outside = np.zeros(grid.voxels), np.ones(grid.voxels, dtype=bool)
    for name, dose in protocol.targets.items():
        aim = max([dose, *(each.dose_gy for each in protocol.terms if each.structure == name and each.wants_dose)])
        thresholds = np.maximum(thresholds, np.interp(distance(name), [0, term.to_mm], [aim, far * dose]))
        outside &= distance(name) > 0
    weights = (outside & evaluator.structures[term.structure].mask(grid).ravel()) * (term.weight / np.sum(~outside))
    return OneSided.of(weights, thresholds, 1)
