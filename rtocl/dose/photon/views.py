"""The dose of any fluence from fixed directions, and its gradient, without a deposition matrix.

`transport` spreads each component of a voxel's dose as a Gaussian. So with G_l the Gaussians of eight fixed widths,

    dose(voxel) = sum over views and l of  c[view, voxel, l] * (G_l * fluence[view])(X, Y)

where (X, Y) is the voxel in the beam's-eye view, and c shares each component between the two nearest widths. That is
the decomposed pencil beam of Bortfeld, Schlegel and Rhein (Med Phys 20, 1993). Head scatter is a second, wide source.
The head's electrons come from it too, and the beam's profile multiplies each fluence before it is blurred.

A fluence is given by its steps: for each row of leaves, by how much it rises at each node along X.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy.special import ndtr

from rtocl._runtime import deadline, progress, size_caps
from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import kernel
from rtocl._runtime.threads import in_parts, in_threads, one_blas_thread
from rtocl._runtime.vectors import LANES, least, load, most, root, spread, store
from rtocl.dose.beams import Beam
from rtocl.dose.photon.machine import COMPONENTS, BeamModel
from rtocl.dose.photon.passes import ENTRY, FACTOR_STEPS, PLACE_STEPS, STRIP, backward, forward
from rtocl.dose.photon.transport import (
    CHANNELS,
    DEPTH,
    ELECTRON_RANGES,
    FURTHEST_MM,
    RANGES,
    blur_mm2,
    transport,
)
from rtocl.dose.tracing import Medium, voxels_in_view
from rtocl.patient.grid import Grid

NODE_MM = 2.5
# A row has one fluence along Y. No wider one follows a beam's profile, a wedge or a moving jaw.
WIDEST_ROW_MM = 5.0
_WIDTHS = np.array([1, 1.7, 2.9, 5.2, 9.5, 18, 34, 64]) / 1.05
# The nodes blur by almost this much themselves.
_LEAST_BLUR_MM = 1.7
# Beyond the field, an axis has this many nodes on each side. They reach further than any dose is computed.
_OUTER = 9
# Up to this share of the voxels are few.
_FEW = 0.4


@dataclass(frozen=True, eq=False)
class FluenceGrid:
    """Where fluences are given.

    Attributes:
        rows_mm: The borders of the rows along Y.
        jaws_mm: The range of X that has any fluence.
        open_mm: The range of X in which leaves open.
    """

    rows_mm: Floats
    jaws_mm: tuple[float, float]
    open_mm: tuple[float, float]

    @cached_property
    def nodes_mm(self) -> Floats:
        return _lattice(*self.jaws_mm, spare=2)

    @property
    def middles_mm(self) -> tuple[Floats, Floats]:
        """The X of the fluence that follows each node's step; and as a column, the Y of each row."""
        return self.nodes_mm + NODE_MM / 2, (self.rows_mm[1:, None] + self.rows_mm[:-1, None]) / 2

    def narrowed(self) -> tuple["FluenceGrid", Ints]:
        """With its wide rows cut up; and the row that each new one is of."""
        counts = np.ceil(np.diff(self.rows_mm) / WIDEST_ROW_MM - 0.02).clip(1).astype(int)
        rows = np.interp(np.arange(counts.sum() + 1), np.r_[0, np.cumsum(counts)], self.rows_mm)
        return replace(self, rows_mm=rows), np.repeat(np.arange(len(counts)), counts)


def widths_mm(blur_mm2: float) -> Floats:
    """The sigmas of the eight Gaussians."""
    return _WIDTHS * max(math.sqrt(blur_mm2), _LEAST_BLUR_MM)


def _lattice(lower: float, upper: float, spare: int) -> Floats:
    return NODE_MM * np.arange(math.floor(lower / NODE_MM) - spare, math.ceil(upper / NODE_MM) + spare + 1)


def _axis(lower: float, upper: float) -> Floats:
    """Nodes of the blurred fluence: close in the field, and ever wider around it."""
    fine, outer = _lattice(lower, upper, spare=3), np.cumsum(NODE_MM * 1.35 ** np.arange(1, _OUTER + 1))
    return np.r_[fine[0] - outer[::-1], fine, fine[-1] + outer]


def check_views(directions: int, voxels: int) -> None:
    size_caps.check_memory(
        f"The dose from {directions} directions", 2 * ENTRY * directions * voxels, "Use a coarser --grid."
    )


class FluenceDose(Protocol):
    """The dose of fluences from fixed directions, in fixed voxels. `chosen` are places among those voxels."""

    def dose(self, steps: Floats, chosen: Ints) -> Floats:
        """From steps indexed [view, row, node], in 100 MU."""
        ...

    def gradient(self, slopes: Floats, chosen: Ints) -> Floats:
        """Of `slopes @ dose`, by the steps."""
        ...


class Views:
    """The pencil beam's `FluenceDose`."""

    def __init__(
        self,
        medium: Medium,
        grid: Grid,
        voxels: Ints,
        beams: Sequence[Beam],
        frame: FluenceGrid,
        source_mm: float,
        model: BeamModel,
    ) -> None:
        check_views(len(beams), len(voxels))
        frame, rows = frame.narrowed() if model.profile else (frame, np.arange(len(frame.rows_mm) - 1))
        self._rows, self._profile = len(np.unique(rows)), (rows, model.fluence_at(np.hypot(*frame.middles_mm)))
        box = np.array([frame.open_mm, frame.rows_mm[[0, -1]]]).T
        xs, ys = _axis(*box[:, 0]), _axis(*box[:, 1])
        blur, source = blur_mm2(model, grid), (source_mm, source_mm)
        sigmas = widths_mm(blur)
        # Interpolating between nodes blurs, and so does sharing a step among three nodes. That much is taken off.
        wide, high = (np.sqrt(sigmas**2 - share * NODE_MM**2)[:, None, None] for share in (5 / 12, 1 / 6))
        across = np.pad(ndtr((xs - frame.nodes_mm[:, None]) / wide), [(0, 0), (0, 0), (0, -len(xs) % STRIP + 2)])
        along = -np.diff(ndtr((ys[:, None] - frame.rows_mm) / high), axis=2)
        # The eight widths lie side by side: [node of the steps, X and width], [Y, row, width] and [row, Y, width].
        blurs = across.transpose(1, 2, 0).reshape(across.shape[1], -1), along.transpose(1, 2, 0), along.T
        self._across, *self._along = (np.where(each < 1e-7, 0, each).astype(np.float32, order="C") for each in blurs)
        self._table = np.zeros((len(beams), len(voxels) * ENTRY), dtype=np.uint16)
        self._views: Ints = np.arange(len(beams))
        self._last: Ints | None = None
        self._packed: tuple[Ints, Ints, Ints] | None = None
        electrons = model.output_gy * model.contamination, model.contamination_mm
        sizes = np.array([model.head_sigma_mm**2, 1 / source_mm, *electrons], dtype=np.float32)
        shared = sizes, _coefficients(model, blur, 1 / sigmas)

        def fill(beam: Beam, table: Ints) -> None:
            if deadline.has_passed():
                raise deadline.ran_out("the dose of the leaves was computed")
            seen, view = voxels_in_view(grid, voxels, beam, source, box, FURTHEST_MM)
            if len(seen):
                _factors(view, transport(medium, beam, source, model, view, grid), *shared, seen, table)
                for axis, nodes in enumerate((xs, ys)):
                    _places(view, axis, nodes, seen, table)

        progress.report("Computing dose")
        in_threads([partial(fill, *each) for each in zip(beams, self._table, strict=True)])

    def of_views(self, views: Ints) -> "Views":
        """The same for only some of its directions."""
        other = copy.copy(self)
        other._views, other._last, other._packed = self._views[views], None, None
        return other

    def _table_of(self, chosen: Ints) -> tuple[Ints, Ints, Ints]:
        """A table, and the places of the views and of these voxels in it. Few that are asked for again get their own.

        The passes wait for the memory, and scattered entries would have them read most of the whole table.
        """
        if chosen is not self._last or len(chosen) * ENTRY > _FEW * self._table.shape[1]:
            self._last, self._packed = chosen, None
            return self._table, self._views, chosen
        if self._packed is None:
            entries = np.empty((len(self._views), len(chosen), ENTRY), dtype=np.uint16)
            pairs = zip(self._views, entries, strict=True)
            in_threads([partial(self._table[k].reshape(-1, ENTRY).take, chosen, 0, out, "clip") for k, out in pairs])
            self._packed = entries.reshape(len(entries), -1), np.arange(len(entries)), np.arange(len(chosen))
        return self._packed

    def dose(self, steps: Floats, chosen: Ints) -> Floats:
        with one_blas_thread():
            given = steps, *self._profile, self._across, self._along[0], *self._table_of(chosen)
            parts = in_parts(forward, len(steps), *given, least=max(len(steps) // 8, 1))
        return np.asarray(np.sum(parts, axis=0, dtype=float) / FACTOR_STEPS)

    def gradient(self, slopes: Floats, chosen: Ints) -> Floats:
        across, along, acting = self._across, self._along[1], np.flatnonzero(slopes)
        out = np.zeros((len(self._views), self._rows, len(across)), dtype=np.float32)
        table, views, places = self._table_of(chosen)
        given = table, views, places[acting], (slopes[acting] / FACTOR_STEPS).astype(np.float32)
        with one_blas_thread():
            in_parts(backward, len(out), out, *self._profile, across, along, *given)
        return out


def _coefficients(model: BeamModel, blur_mm2: float, slopes: Floats) -> Floats:
    """Vectors for `_factors`: five by component, and four by Gaussian. `slopes` are the inverse widths of those.

    A Gaussian's share rises from 0 at one neighbour's slope to 1 at its own, and falls to 0 at the other's. Shares that
    are linear in the slopes keep the slope of a field's edge.
    """
    (shares, spreads, variances), out = model.lateral, np.zeros((9, LANES), dtype=np.float32)
    out[:3, :COMPONENTS], out[3], out[4, 0] = (*np.outer(model.sources, shares), spreads), blur_mm2, 1
    out[3, :COMPONENTS] += variances
    rising, falling = np.r_[0, -1 / np.diff(slopes)], np.r_[-1 / np.diff(slopes), 0]
    out[5:] = 1 + slopes * rising, rising, 1 - slopes * falling, falling
    return out


@kernel
def _factors(view: Floats, components: Floats, sizes: Floats, coefficients: Floats, rows: Ints, out: Ints) -> None:
    head_variance, divergence, contamination, contamination_mm = sizes[0], sizes[1], sizes[2], sizes[3]
    of_source, of_head, spreads = load(coefficients, 0), load(coefficients, LANES), load(coefficients, 2 * LANES)
    variances, of_electrons = load(coefficients, 3 * LANES), load(coefficients, 4 * LANES)
    upper, rising = load(coefficients, 5 * LANES), load(coefficients, 6 * LANES)
    lower, falling = load(coefficients, 7 * LANES), load(coefficients, 8 * LANES)
    # For a batch of voxels, each component's energy and slope: from the source, and from the head.
    parts, one = np.empty((64, 4, LANES), dtype=np.float32), np.float32(1)
    for first in range(0, len(view), len(parts)):
        for n in range(min(len(parts), len(view) - first)):
            v, at = first + n, n * 4 * LANES
            dilution, ranges = one / (one + view[v, 2] * divergence) ** 2, components[v, DEPTH] / contamination_mm
            electrons = contamination * np.exp(-ranges) if ranges < ELECTRON_RANGES else np.float32(0)
            energies, widths = load(components, v * CHANNELS), spreads * load(components, v * CHANNELS + RANGES)
            variance, scale = (widths * widths + variances) * dilution, dilution * np.float32(FACTOR_STEPS)
            store(parts, at, of_source * energies * scale)
            store(parts, at + LANES, one / root(variance))
            store(parts, at + 2 * LANES, (of_head * energies + of_electrons * electrons) * scale)
            store(parts, at + 3 * LANES, one / root(variance + head_variance))
        for n in range(min(len(parts), len(view) - first)):
            factors, v = spread(0.5), first + n
            for c in range(COMPONENTS):
                for source in (0, 2):
                    slope = parts[n, source + 1, c]
                    factors += parts[n, source, c] * most(least(upper - slope * rising, lower + slope * falling), 0)
            at = rows[v] * ENTRY
            store(out, at, least(factors, 65535))


@kernel
def _places(view: Floats, axis: int, nodes: Floats, rows: Ints, out: Ints) -> None:
    """Among the nodes of an `_axis`, in `PLACE_STEPS`."""
    k, per_mm = 0, PLACE_STEPS / (nodes[1:] - nodes[:-1])
    for v in range(len(view)):
        at_mm = min(max(view[v, axis], nodes[0]), nodes[-1])
        k = int((at_mm - nodes[_OUTER]) * (1 / NODE_MM)) + _OUTER if nodes[_OUTER] < at_mm < nodes[-1 - _OUTER] else k
        while nodes[k + 1] < at_mm:
            k += 1
        while nodes[k] > at_mm:
            k -= 1
        out[rows[v] * ENTRY + LANES + axis] = int(k * PLACE_STEPS + (at_mm - nodes[k]) * per_mm[k] + 0.5)
