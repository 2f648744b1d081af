"""From the control points of a beam to its fluence and its dose.

Between two control points everything moves evenly with the MU. That stretch is a segment. Its fluence is the mean over
the leaves' way, and it comes from the middle of the gantry's way. Segments within `SEGMENT_DEG` share one view.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import kernel
from rtocl.dose.beams import Beam
from rtocl.dose.photon.engine import PhotonEngine
from rtocl.dose.photon.machine import MLC
from rtocl.dose.photon.passes import shaped
from rtocl.dose.photon.views import NODE_MM, WIDEST_ROW_MM, FluenceGrid
from rtocl.dose.photon.wedges import Wedge
from rtocl.dose.treatment_beam import TreatmentBeam
from rtocl.dose.uncertainty import ErrorScenario
from rtocl.patient.grid import Grid, Image

SEGMENT_DEG = 4.0
_SAMPLES, _LONGEST_MM = 6, 25.0
_VIEWS_AT_A_TIME = 16


@dataclass(frozen=True, eq=False)
class ControlPoints(TreatmentBeam):
    """A beam that leaves and jaws shape.

    Attributes:
        gantry_deg: At each point. They run on past 360 and below 0.
        jaws_mm: [point, X1 X2 Y1 Y2].
        leaves_mm: [point, pair, bank].
        weights: Of each segment, in 100 MU for the whole course.
        wedge: One that is in the beam throughout. The engine's beam model is that behind it.
        layers_mm: Of an MLC with two layers, the leaves of each as [point, layer, pair, bank]. The pairs are the rows
            between the borders of both, and `leaves_mm` is what both leave open.
    """

    engine: PhotonEngine
    beam: Beam
    gantry_deg: Floats
    jaws_mm: Floats
    leaves_mm: Floats
    weights: Floats
    wedge: Wedge | None = None
    layers_mm: Floats | None = None

    @property
    def mlc(self) -> MLC:
        return self.engine.machine.mlc

    @property
    def is_arc(self) -> bool:
        return bool(np.ptp(self.gantry_deg))

    @property
    def monitor_units(self) -> float:
        return 100 * float(self.weights.sum())

    def under(self, scenario: ErrorScenario) -> Self:
        return replace(self, beam=scenario.moved(self).beam)

    def dose(self, ct: Image, grid: Grid, voxels: Ints, density: float = 1.0) -> Floats:
        dose, pieces = np.zeros(len(voxels)), list(self.pieces())
        if not pieces or (fluence_grid := fluence_grid_of(self.mlc, self.jaws_mm, self.leaves_mm)) is None:
            return dose
        gantry, jaws, leaves, weights = map(np.array, zip(*pieces, strict=True))
        angles, views = views_of(gantry)
        segments = Segments.within(jaws, self.mlc, fluence_grid, 2 * np.arange(len(views)), views)
        steps = self._steps(segments, np.concatenate(leaves)[..., segments.pairs, :], weights)
        if self.wedge:
            fluence_grid, rows = fluence_grid.narrowed()
            opening = np.where([True, False] * 2, jaws.min(axis=0), jaws.max(axis=0))
            factors = self.wedge.factors(*fluence_grid.middles_mm, opening, self.engine.beam_model)
            steps = np.array([shaped(each, rows, factors) for each in steps])
        for first in range(0, len(angles), _VIEWS_AT_A_TIME):
            part = slice(first, first + _VIEWS_AT_A_TIME)
            beams = [replace(self.beam, gantry_deg=angle) for angle in angles[part].tolist()]
            own = self.engine.views(ct, beams, fluence_grid, grid, voxels, density)
            dose += own.dose(steps[part], np.arange(len(voxels)))
        return dose

    def _steps(self, segments: "Segments", leaves_mm: Floats, weights: Floats) -> Floats:
        """Two layers that are open on A and B transmit (t + (1 - t) A) (t + (1 - t) B). Its t^2 is left out."""
        if self.layers_mm is None:
            return segments.steps(np.ascontiguousarray(leaves_mm), weights)
        t, opaque = self.mlc.transmission, replace(segments, mlc=replace(self.mlc, transmission=0.0, dlg_mm=0.0))
        layers = leaves_mm + np.array([-0.5, 0.5]) * self.mlc.dlg_mm
        both = opaque.steps(common_opening(layers), (1 - t) ** 2 * weights)
        return both + sum(opaque.steps(layers[:, k].copy(), t * (1 - t) * weights) for k in range(2))

    def pieces(self) -> Iterator[tuple[float, Floats, Floats, float]]:
        """The segments with MU, the long ones cut up: the mean gantry and jaws, the leaves at each end, the weight."""
        for k, count in self.cuts():
            ends = [each[k : k + 2] for each in self._moving]
            for shares in itertools.pairwise(np.linspace(0, 1, count + 1)):
                gantry, jaw, leaf = (np.array([a + share * (b - a) for share in shares]) for a, b in ends)
                yield float(gantry.mean()), jaw.mean(axis=0), leaf, float(self.weights[k]) / count

    @property
    def _moving(self) -> tuple[Floats, Floats, Floats]:
        return self.gantry_deg, self.jaws_mm, self.leaves_mm if self.layers_mm is None else self.layers_mm

    def cuts(self) -> Iterator[tuple[int, int]]:
        """Each segment with MU, and the number of its pieces."""
        for k in np.flatnonzero(self.weights).tolist():
            turn, jaws, leaves = (float(np.abs(each[k + 1] - each[k]).max()) for each in self._moving)
            yield k, max(int(np.ceil(max(turn / SEGMENT_DEG, jaws / NODE_MM, leaves / _LONGEST_MM) - 0.01)), 1)


def views_of(gantry_deg: Floats) -> tuple[Floats, Ints]:
    """An angle for each `SEGMENT_DEG` in which there are any, and the one that stands for each of these."""
    angles = (gantry_deg + 0.5) % 360  # so that no usual angle lies on a border
    _, views = np.unique(angles // SEGMENT_DEG, return_inverse=True)
    return (np.bincount(views, angles) / np.bincount(views) - 0.5).round(3), views


def fluence_grid_of(mlc: MLC, jaws_mm: Floats, leaves_mm: Floats) -> FluenceGrid | None:
    """One that holds these control points. None if the jaws are shut."""
    (x1, _, y1, _), (_, x2, _, y2) = jaws_mm.min(axis=0).tolist(), jaws_mm.max(axis=0).tolist()
    rows = np.unique(mlc.boundaries_mm.clip(y1, y2))
    if len(rows) < 2 or x2 <= x1:
        return None
    # A row has one fluence along Y. So where a Y jaw moves within a wide row, that is cut into narrow ones.
    for least, most in zip(jaws_mm[:, 2:].min(axis=0), jaws_mm[:, 2:].max(axis=0), strict=True):
        if most - least > 0.1:
            cuts = np.linspace(least, most, int(np.ceil((most - least) / NODE_MM)) + 1)
            cuts = cuts[(cuts > rows[0]) & (cuts < rows[-1])]
            rows = np.union1d(rows, cuts[np.diff(rows)[np.searchsorted(rows, cuts) - 1] > WIDEST_ROW_MM + 0.1])
    leaves = leaves_mm[:, _pairs(mlc, rows)].clip(x1, x2)
    return FluenceGrid(rows, (x1, x2), (float(leaves.min()), float(leaves.max())))


@dataclass(frozen=True, eq=False)
class Segments:
    """What is fixed about some segments, whose leaves are given as [point, row, bank].

    Attributes:
        firsts: The point at which each starts. It ends at the next.
        views: The view that each adds to.
        jaws_mm: [segment, X1 X2].
        cover: [segment, row]: the share of the row that the Y jaws leave open.
    """

    mlc: MLC
    fluence_grid: FluenceGrid
    firsts: Ints
    views: Ints
    jaws_mm: Floats
    cover: Floats

    @classmethod
    def within(cls, jaws_mm: Floats, mlc: MLC, fluence_grid: FluenceGrid, firsts: Ints, views: Ints) -> "Segments":
        """`jaws_mm` is [segment, X1 X2 Y1 Y2]."""
        lower, upper = fluence_grid.rows_mm[:-1], fluence_grid.rows_mm[1:]
        cover = (np.minimum(upper, jaws_mm[:, 3:]) - np.maximum(lower, jaws_mm[:, 2:3])).clip(0) / (upper - lower)
        return cls(mlc, fluence_grid, firsts, views, jaws_mm[:, :2].copy(), cover)

    @property
    def pairs(self) -> Ints:
        """The pair of leaves in each row."""
        return _pairs(self.mlc, self.fluence_grid.rows_mm)

    def steps(self, leaves_mm: Floats, weights: Floats) -> Floats:
        """The fluences, as a `FluenceDose` takes them."""
        out = np.zeros((self.views.max() + 1, self.cover.shape[1], len(self.fluence_grid.nodes_mm)), dtype=np.float32)
        self._walk(out, leaves_mm, weights, is_back=False)
        return out

    def gradient(self, by_steps: Floats, leaves_mm: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """By the leaves and by the weights, from that by the steps."""
        return self._walk(by_steps, leaves_mm, weights, is_back=True)

    def _walk(self, steps: Floats, leaves_mm: Floats, weights: Floats, *, is_back: bool) -> tuple[Floats, Floats]:
        own = np.array([self.fluence_grid.nodes_mm[0], self.mlc.transmission, self.mlc.dlg_mm / 2])
        return _walk(steps, leaves_mm, weights, self.firsts, self.views, self.jaws_mm, self.cover, own, is_back)


def common_opening(layers_mm: Floats) -> Floats:
    """From [point, layer, pair, bank], what all layers leave open."""
    left, right = layers_mm[..., 0].max(axis=1), layers_mm[..., 1].min(axis=1)
    return np.stack([left, np.maximum(left, right)], axis=2)


def _pairs(mlc: MLC, rows_mm: Floats) -> Ints:
    return np.asarray(np.searchsorted(mlc.boundaries_mm, (rows_mm[1:] + rows_mm[:-1]) / 2) - 1)


@kernel
def _walk(
    steps: Floats, leaves: Floats, weights: Floats, firsts: Ints, views: Ints, jaws: Floats, cover: Floats,
    settings: Floats, is_back: bool,
) -> tuple[Floats, Floats]:  # fmt: skip
    """Each edge is shared among three nodes by a quadratic spline, so that the dose is smooth in its position."""
    origin, transmission, offset = settings
    by_leaves, by_weights = np.zeros_like(leaves), np.zeros_like(weights)
    for s in range(len(firsts)):
        k, line = firsts[s], steps[views[s]]
        for row in range(leaves.shape[1]):
            for bank in range(2):
                sign = 1 - 2 * bank
                for sample in range(_SAMPLES + 1):  # the last is the jaw, up to which the leaves transmit
                    way, x, rise, moves = (sample + 0.5) / _SAMPLES, jaws[s, bank], transmission, False
                    if sample < _SAMPLES:
                        free = (1 - way) * leaves[k, row, bank] + way * leaves[k + 1, row, bank] - sign * offset
                        x, rise = min(max(free, jaws[s, 0]), jaws[s, 1]), (1 - transmission) / _SAMPLES
                        moves = x == free
                    rise *= sign * cover[s, row]
                    node = int((x - origin) / NODE_MM + 0.5)
                    u = (x - origin) / NODE_MM - node
                    a, b, c = (0.5 - u) ** 2 / 2, 0.75 - u * u, (0.5 + u) ** 2 / 2
                    if not is_back:
                        line[row, node - 1] += weights[s] * rise * a
                        line[row, node] += weights[s] * rise * b
                        line[row, node + 1] += weights[s] * rise * c
                        continue
                    before, at, after = line[row, node - 1], line[row, node], line[row, node + 1]
                    by_weights[s] += rise * (a * before + b * at + c * after)
                    if moves:
                        slope = weights[s] * rise * ((u - 0.5) * before - 2 * u * at + (u + 0.5) * after) / NODE_MM
                        by_leaves[k, row, bank] += (1 - way) * slope
                        by_leaves[k + 1, row, bank] += way * slope
    return by_leaves, by_weights
