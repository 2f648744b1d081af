"""A clinic's photon beams, whose leaves and MU change."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.engine import Engine, Field
from rtocl.dose.photon.beamlets import PhotonField
from rtocl.dose.photon.changing import ChangingDose, sharing_views
from rtocl.dose.photon.control_points import ControlPoints, common_opening
from rtocl.dose.photon.machine import PhotonMachine
from rtocl.dose.photon.wedges import Wedge
from rtocl.techniques.aperture_solver import EDGE_PER_MM, RAY_MM
from rtocl.techniques.clinic.changes import (
    MOST_RISE,
    BeamChange,
    ChangeOfDose,
    OwnBeam,
    Region,
    excess_penalty,
    within_most_units,
)
from rtocl.techniques.clinic.leaf_limits import REACH_MM, LeafLimits
from rtocl.techniques.clinic.modulation import at_points, edge_metric, open_widths, travel

# The penalty on a leaf's speed starts this far inside the limit. That on the travel is smooth within the second.
_INSIDE_MM, _ROUNDING_MM = 0.2, 0.05
_HALVINGS = 8


@dataclass(frozen=True, eq=False)
class LeafBeam(OwnBeam):
    """Its z is the shifts of each shape, and then the relative rise of each factor; see `LeafLimits`.

    Attributes:
        parts: They differ only in their engines, wedges and weights.
        pairs: For each [layer, row] of those, the pair of leaves in the file.
    """

    number: int
    fractions: int
    parts: tuple[ControlPoints, ...]
    pairs: Ints

    @cached_property
    def whole(self) -> ControlPoints:
        return replace(self.parts[0], weights=np.sum([each.weights for each in self.parts], axis=0))

    @cached_property
    def _leaves_mm(self) -> Floats:
        beam = self.whole
        leaves = np.zeros((len(beam.gantry_deg), self.pairs.max() + 1, 2))
        leaves[:, self.pairs] = beam.leaves_mm[:, None] if beam.layers_mm is None else beam.layers_mm
        return leaves

    @cached_property
    def limits(self) -> LeafLimits:
        return LeafLimits.of(self.whole, self._leaves_mm, self.pairs, self.fractions)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        (lower, upper), (least, most) = self.limits.shifts_mm, self.limits.rises
        return np.r_[lower.ravel(), least], np.r_[upper.ravel(), most]

    @property
    def engine(self) -> Engine:
        return self.parts[-1].engine

    @property
    def fields(self) -> tuple[Field, ...]:
        return (PhotonField(self.whole.beam, 1.0, np.zeros((0, 2), dtype=int)),)

    def _split(self, z: Floats) -> tuple[Floats, Floats]:
        shape = self.limits.shifts_mm[0].shape
        return z[: np.prod(shape)].reshape(shape), z[np.prod(shape) :]

    def _layers(self, z: Floats) -> Floats:
        return np.asarray((self._leaves_mm + self._split(z)[0][self.limits.shapes])[:, self.pairs])

    def opening(self, z: Floats) -> tuple[Floats, Floats]:
        """The leaves as `ControlPoints` has them, and the factor on each segment's MU."""
        layers, factors = self._layers(z), 1 + self._split(z)[1][self.limits.factors]
        return layers[:, 0] if len(self.pairs) == 1 else common_opening(layers), factors

    def gathered(self, z: Floats, by_leaves: Floats, by_factors: Floats) -> Floats:
        """A gradient by z, from that by the `opening`."""
        by_layers, (shifts, rises) = by_leaves[:, None], self._split(z)
        if len(self.pairs) > 1:
            inner = (layers := self._layers(z)) * [1, -1] == (layers * [1, -1]).max(axis=1, keepdims=True)
            is_shut = layers[..., :1].max(axis=1, keepdims=True) > layers[..., 1:].min(axis=1, keepdims=True)
            by_layers = np.where(is_shut, by_layers.sum(axis=3, keepdims=True) * [1, 0], by_layers)
            by_layers = by_layers * inner / inner.sum(axis=1, keepdims=True)
        places = np.arange(shifts.size).reshape(shifts.shape)[self.limits.shapes][:, self.pairs]
        by_shifts = np.bincount(places.ravel(), by_layers.ravel(), shifts.size)
        return np.r_[by_shifts, np.bincount(self.limits.factors, by_factors, len(rises))]

    def beams(self, z: Floats) -> tuple[ControlPoints, ...]:
        (leaves, factors), layers = self.opening(z), self._layers(z) if len(self.pairs) > 1 else None
        return tuple(
            replace(each, leaves_mm=leaves, layers_mm=layers, weights=each.weights * factors) for each in self.parts
        )

    def change(self, z: Floats) -> BeamChange:
        factors, units = self.opening(z)[1], 100 * self.whole.weights / self.fractions
        sums = float(units.sum()), float(units @ factors)
        return BeamChange(self.number, factors, sums, self._split(z)[0][self.limits.shapes], self._modulation(z))

    @cached_property
    def _widths_mm(self) -> Floats:
        return open_widths(self.whole.mlc.boundaries_mm, self.whole.jaws_mm)

    def _measures(self, z: Floats, rounding_mm: float) -> list[tuple[float, Floats]]:
        """The edge metric and the travel of the leaves that may move, each with its gradient."""
        (leaves, factors), weights, (shifts, rises) = self.opening(z), self.whole.weights, self._split(z)
        edges, by_leaves, by_weights = edge_metric(leaves, self.whole.jaws_mm, self._widths_mm, weights * factors)
        is_free = np.any(np.subtract(*self.limits.shifts_mm), axis=0)
        way, by_ways = travel(is_free * (self.limits.ways_mm + np.diff(shifts, axis=0)), rounding_mm)
        by_shifts = -np.diff(by_ways, axis=0, prepend=0, append=0) if len(by_ways) else 0 * shifts
        return [(edges, self.gathered(z, by_leaves, by_weights * weights)), (way, np.r_[by_shifts.ravel(), 0 * rises])]

    @cached_property
    def _own_measures(self) -> dict[float, list[float]]:
        return {mm: [each[0] for each in self._measures(0 * self.bounds[0], mm)] for mm in (0.0, _ROUNDING_MM)}

    def _modulation(self, z: Floats) -> float:
        pairs = zip(self._measures(z, 0.0), self._own_measures[0.0], strict=True)
        return max(((now[0] + 1e-9) / (own + 1e-9) for now, own in pairs if now[0] or own), default=1.0)

    @cached_property
    def _shares(self) -> Floats:
        return np.bincount(self.limits.factors, self.whole.weights) / self.whole.weights.sum()

    def penalty(self, z: Floats, stiffness: Floats, weight: float) -> tuple[float, Floats]:
        (shifts, rises), own, limits = self._split(z), self._split(stiffness)[0], self.limits
        ways = limits.ways_mm + np.diff(shifts, axis=0)
        longest = np.maximum(limits.longest_mm[:, None, None] - _INSIDE_MM, np.abs(limits.ways_mm))
        too_fast, by_shifts = ways - ways.clip(-longest, longest), np.zeros_like(shifts)
        by_shifts[1:] += (pull := own[1:] * too_fast)
        by_shifts[:-1] -= pull
        value, slope = excess_penalty(1 + float(self._shares @ rises), weight)
        value, gradient = value + float(np.sum(pull * too_fast)) / 2, np.r_[by_shifts.ravel(), slope * self._shares]
        for (now, slopes), first in zip(self._measures(z, _ROUNDING_MM), self._own_measures[_ROUNDING_MM], strict=True):
            more, slope = excess_penalty(now / (first + 1e-9), weight)
            value, gradient = value + more, gradient + slope / (first + 1e-9) * slopes
        return value, gradient

    def kept(self, z: Floats) -> Floats:
        def within(share: float) -> Floats:
            shifts, rises = self._split(share * z.clip(*self.bounds))
            return np.r_[self.limits.kept(shifts).ravel(), within_most_units(rises, self._shares)]

        if self._modulation(whole := within(1.0)) <= MOST_RISE:
            return whole
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if self._modulation(within(middle)) <= MOST_RISE else (low, middle)
        return within(low)

    def curvatures(self) -> Floats:
        beam, limits = self.whole, self.limits
        weights = np.bincount(limits.shapes, at_points(beam.weights))
        widths = np.bincount(self.pairs.ravel(), np.tile(np.diff(beam.mlc.boundaries_mm), len(self.pairs))).clip(1)
        of_leaves = EDGE_PER_MM * np.outer((weights + 0.3 * weights.mean()) ** 2, widths)
        within = beam.leaves_mm.clip(beam.jaws_mm[:, None, :1], beam.jaws_mm[:, None, 1:2])
        areas = np.sum(np.diff(within)[..., 0] * self._widths_mm, axis=1)
        units = np.bincount(limits.factors, beam.weights)
        of_factors = np.bincount(limits.factors, beam.weights * (areas[:-1] + 0.3 * areas.mean() + 1)) * units
        return np.asarray(RAY_MM * np.r_[np.repeat(of_leaves.ravel(), 2), of_factors + 0.1 * of_factors.mean()])

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        parts = [
            {
                "machine": asdict(each.engine.machine),
                "energy": each.engine.energy,
                "wedge": each.wedge and asdict(each.wedge),
            }
            for each in self.parts
        ]
        arrays = {"gantry_deg": self.whole.gantry_deg, "jaws_mm": self.whole.jaws_mm, "leaves_mm": self._leaves_mm}
        return {"parts": parts}, arrays | {
            "pairs": self.pairs,
            "weights": np.array([each.weights for each in self.parts]),
        }

    @classmethod
    def restored(cls, data: Any, arrays: Any, engine: Any, fields: Sequence[Any]) -> Self:
        layers = arrays["leaves_mm"][:, arrays["pairs"]]
        is_single = layers.shape[1] == 1
        parts = tuple(
            ControlPoints(
                replace(engine, machine=PhotonMachine.from_data(each["machine"]), energy=each["energy"]),
                fields[0].beam,
                arrays["gantry_deg"],
                arrays["jaws_mm"],
                layers[:, 0] if is_single else common_opening(layers),
                weights,
                each["wedge"] and Wedge(**each["wedge"]),
                None if is_single else layers,
            )
            for each, weights in zip(data["parts"], arrays["weights"], strict=True)
        )
        return cls(data["number"], data["fractions"], parts, arrays["pairs"])


class ChangeOfLeaves(ChangeOfDose):
    def __init__(self, beams: Sequence[LeafBeam], region: Region) -> None:
        self._beams = beams
        owners, parts = zip(*((k, part) for k, beam in enumerate(beams) for part in beam.parts), strict=True)
        self._groups = [
            (
                [(owners[k], parts[k].weights) for k in group],
                ChangingDose([parts[k] for k in group], REACH_MM, region.ct, region.grid, region.voxels),
            )
            for group in sharing_views(parts)
        ]

    def _settings(self, changes: Sequence[Floats], only: int | None = None) -> list[tuple[Floats, Floats]]:
        """The leaves and the weights of each group."""
        openings = [beam.opening(z) for beam, z in zip(self._beams, changes, strict=True)]
        return [
            (
                np.concatenate([openings[k][0] for k, _ in members]),
                np.concatenate([weights * openings[k][1] * (only in (None, k)) for k, weights in members]),
            )
            for members, _ in self._groups
        ]

    def dose(self, changes: Sequence[Floats], chosen: Ints, only: int | None = None) -> Floats:
        pairs = zip(self._groups, self._settings(changes, only), strict=True)
        return np.asarray(sum(group.dose(*own, chosen) for (_, group), own in pairs if own[1].any()))

    def gradient(self, slopes: Floats, changes: Sequence[Floats], chosen: Ints) -> list[Floats]:
        gradients: list[Floats] = [np.zeros(len(z)) for z in changes]
        for (members, group), own in zip(self._groups, self._settings(changes), strict=True):
            by_leaves, by_weights = group.gradient(slopes, *own, chosen)
            for k, weights in members:
                count = len(weights)
                gradients[k] += self._beams[k].gathered(
                    changes[k], by_leaves[: count + 1], by_weights[:count] * weights
                )
                by_leaves, by_weights = by_leaves[count + 1 :], by_weights[count:]
        return gradients

    def curvatures(self) -> Floats:
        return np.concatenate([beam.curvatures() for beam in self._beams])
