"""The dose of any fluence from fixed directions, and its gradient, without a deposition matrix.

`transport` spreads each component of a voxel's dose as a Gaussian. So with G_l the Gaussians of eight fixed widths,

    dose(voxel) = sum over views and l of  c[view, voxel, l] * (G_l * fluence[view])(X, Y)

where (X, Y) is the voxel in the beam's-eye view, and c shares each component between the two nearest widths. That is
the decomposed pencil beam of Bortfeld, Schlegel and Rhein (Med Phys 20, 1993). Head scatter is a second, wide source.
The head's electrons come from it too, and the beam's profile multiplies each fluence before it is blurred.

A fluence is given by its steps: for each row of leaves, by how much it rises at each node along X.
"""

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
from rtocl._runtime.vectors import LANES, add_lanes, read_lanes
from rtocl.dose.beams import Beam
from rtocl.dose.photon.machine import COMPONENTS, BeamModel
from rtocl.dose.photon.transport import (
    CHANNELS,
    DEPTH,
    ELECTRON_RANGES,
    FURTHEST_MM,
    blur_mm2,
    read_components,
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
# A voxel's entry is its eight factors, and then its place among the nodes, all as whole numbers of these steps.
_ENTRY, _FACTOR_STEPS, _PLACE_STEPS = LANES + 2, 16384, 128
# So many voxels get their factors together, which lets the processor take eight at a time.
_BLOCK = 256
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
    fine, outer = _lattice(lower, upper, spare=3), np.cumsum(NODE_MM * 1.35 ** np.arange(1, 10))
    return np.r_[fine[0] - outer[::-1], fine, fine[-1] + outer]


def check_views(directions: int, voxels: int) -> None:
    size_caps.check_memory(
        f"The dose from {directions} directions", 2 * _ENTRY * directions * voxels, "Use a coarser --grid."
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
        across = ndtr((xs - frame.nodes_mm[:, None]) / wide)
        along = -np.diff(ndtr((ys[:, None] - frame.rows_mm) / high), axis=2).reshape(-1, len(frame.rows_mm) - 1)
        self._blurs = tuple(np.where(each < 1e-7, 0, each).astype(np.float32) for each in (across, along))
        self._table = np.zeros((len(beams), len(voxels) * _ENTRY), dtype=np.uint16)
        self._last: Ints | None = None
        self._packed: tuple[Ints, Ints] | None = None
        electrons = model.output_gy * model.contamination, model.contamination_mm
        sizes = np.array([blur, model.head_sigma_mm**2, 1 / source_mm, *electrons], dtype=np.float32)
        shared = sizes, model.lateral, (1 / sigmas).astype(np.float32), model.sources.astype(np.float32)

        def fill(beam: Beam, table: Ints) -> None:
            if deadline.has_passed():
                raise deadline.ran_out("the dose of the leaves was computed")
            seen, view = voxels_in_view(grid, voxels, beam, source, box, FURTHEST_MM)
            if len(seen):
                places = np.column_stack(
                    [np.interp(view[:, k], own, range(len(own))) for k, own in enumerate((xs, ys))]
                )
                rows, entries = np.searchsorted(voxels, seen), table.reshape(-1, _ENTRY)
                entries[rows, LANES:] = places * _PLACE_STEPS + 0.5
                _factors(view, *transport(medium, beam, source, model, view, grid), *shared, rows, entries)

        progress.report("Computing dose")
        in_threads([partial(fill, *each) for each in zip(beams, self._table, strict=True)])

    def _table_of(self, chosen: Ints) -> tuple[Ints, Ints]:
        """A table with these voxels, and their places in it. Few that are asked for again get one of their own.

        The passes wait for the memory, and scattered entries would have them read most of the whole table.
        """
        if chosen is not self._last or len(chosen) * _ENTRY > _FEW * self._table.shape[1]:
            self._last, self._packed = chosen, None
            return self._table, chosen
        if self._packed is None:
            entries = self._table.reshape(len(self._table), -1, _ENTRY).take(chosen, axis=1)
            self._packed = entries.reshape(len(entries), -1), np.arange(len(chosen))
        return self._packed

    def dose(self, steps: Floats, chosen: Ints) -> Floats:
        with one_blas_thread():
            given = steps, *self._profile, *self._blurs, *self._table_of(chosen)
            parts = in_parts(_forward, len(steps), *given, least=len(steps) // 6 + 1)
        return np.asarray(np.sum(parts, axis=0, dtype=float) / _FACTOR_STEPS)

    def gradient(self, slopes: Floats, chosen: Ints) -> Floats:
        (across, along), acting = self._blurs, np.flatnonzero(slopes)
        out = np.zeros((len(self._table), self._rows, across.shape[1]), dtype=np.float32)
        table, places = self._table_of(chosen)
        given = table, places[acting], (slopes[acting] / _FACTOR_STEPS).astype(np.float32)
        with one_blas_thread():
            in_parts(_backward, len(out), out, *self._profile, across, along, *given)
        return out


@kernel
def _factors(
    view: Floats, components: Floats, fan: Floats, sizes: Floats, lateral: Floats, slopes: Floats, sources: Floats,
    rows: Ints, out: Ints,
) -> None:  # fmt: skip
    """`slopes` are the inverse widths. Shares that are linear in them keep the slope of a field's edge."""
    blur, head_variance, divergence, contamination, contamination_mm = sizes
    here, there = np.empty(CHANNELS, dtype=np.float32), np.zeros((CHANNELS, _BLOCK), dtype=np.float32)
    own, parts = np.empty((LANES, _BLOCK), dtype=np.float32), np.zeros((6, _BLOCK), dtype=np.float32)
    dilution, electrons, direct, head, narrow, wide = parts[0], parts[1], parts[2], parts[3], parts[4], parts[5]
    # A Gaussian's share rises from 0 at one neighbour's slope to 1 at its own, and falls to 0 at the other's.
    gaps, zero, one = slopes[:-1] - slopes[1:], np.float32(0), np.float32(1)
    rising, falling = np.zeros(LANES, dtype=np.float32), np.zeros(LANES, dtype=np.float32)
    rising[1:], falling[:-1] = one / gaps, one / gaps
    for first in range(0, len(view), _BLOCK):
        count = min(_BLOCK, len(view) - first)
        for i in range(count):
            read_components(components, fan, view, first + i, here)
            for c in range(CHANNELS):
                there[c, i] = here[c]
            dilution[i], ranges = one / (one + view[first + i, 2] * divergence) ** 2, here[DEPTH] / contamination_mm
            electrons[i] = contamination * np.exp(-ranges) if ranges < ELECTRON_RANGES else zero
        own[:] = 0
        for c in range(COMPONENTS):
            energies, lengths, spread, least = there[c], there[COMPONENTS + c], lateral[1, c], lateral[2, c] + blur
            of_source, of_head, of_electrons = (
                sources[0] * lateral[0, c],
                sources[1] * lateral[0, c],
                np.float32(c == 0),
            )
            for i in range(count):
                variance = (spread * lengths[i] * spread * lengths[i] + least) * dilution[i]
                direct[i], head[i] = of_source * energies[i], of_head * energies[i] + of_electrons * electrons[i]
                narrow[i], wide[i] = one / np.sqrt(variance), one / np.sqrt(variance + head_variance)
            for level in range(LANES):
                total, slope, up, down = own[level], slopes[level], rising[level], falling[level]
                for i in range(count):
                    a, b = narrow[i] - slope, wide[i] - slope
                    total[i] += direct[i] * max(min(one - a * up, one + a * down), zero)
                    total[i] += head[i] * max(min(one - b * up, one + b * down), zero)
        for i in range(count):
            entry, scale = out[rows[first + i]], dilution[i] * np.float32(_FACTOR_STEPS)
            for level in range(LANES):
                entry[level] = np.int32(min(own[level, i] * scale + np.float32(0.5), np.float32(65535)))


@kernel
def shaped(steps: Floats, rows: Ints, factors: Floats) -> Floats:
    """The steps of a fluence times these factors, which are indexed [new row, node]. `rows` has each one's old row."""
    out = np.empty(factors.shape, dtype=np.float32)
    for j in range(len(rows)):
        fluence, before = 0.0, 0.0
        for i in range(factors.shape[1]):
            fluence += steps[rows[j], i]
            out[j, i], before = fluence * factors[j, i] - before, fluence * factors[j, i]
    return out


@kernel
def add_unshaped(by_shaped: Floats, rows: Ints, factors: Floats, out: Floats) -> None:
    """The gradient by the steps, from that by the `shaped` ones."""
    for j in range(len(rows)):
        total, after = 0.0, 0.0
        for i in range(factors.shape[1] - 1, -1, -1):
            total, after = total + factors[j, i] * (by_shaped[j, i] - after), by_shaped[j, i]
            out[rows[j], i] += total


@kernel
def _forward(
    start: int, stop: int, steps: Floats, rows: Ints, profile: Floats, across: Floats, along: Floats, table: Ints,
    chosen: Ints,
) -> Floats:  # fmt: skip
    ny, nx, out = len(along) // LANES, across.shape[2], np.zeros(len(chosen), dtype=np.float32)
    planes, images = np.empty((LANES, ny, nx), dtype=np.float32), np.empty(ny * nx * LANES, dtype=np.float32)
    flat, unit = planes.reshape(LANES, ny * nx), np.float32(1 / _PLACE_STEPS)
    for view in range(start, stop):
        half, own = np.dot(along, shaped(steps[view], rows, profile)), table[view]
        for level in range(LANES):
            np.dot(half[level * ny : (level + 1) * ny], across[level], planes[level])
        for node in range(ny * nx):
            for level in range(LANES):
                images[node * LANES + level] = flat[level, node]
        for i in range(len(chosen)):
            first = chosen[i] * _ENTRY
            x, y = np.int64(own[np.uint64(first + LANES)]), np.int64(own[np.uint64(first + LANES + 1)])
            fx, fy = np.float32(x & (_PLACE_STEPS - 1)) * unit, np.float32(y & (_PLACE_STEPS - 1)) * unit
            at = (y // _PLACE_STEPS * nx + x // _PLACE_STEPS) * LANES
            out[i] += read_lanes(images, at, nx * LANES, fx, fy, own, first)
    return out


@kernel
def _backward(
    start: int, stop: int, out: Floats, rows: Ints, profile: Floats, across: Floats, along: Floats, table: Ints,
    chosen: Ints, slopes: Floats,
) -> None:  # fmt: skip
    ny, nx, unit = len(along) // LANES, across.shape[2], np.float32(1 / _PLACE_STEPS)
    planes, images = np.empty((LANES, ny, nx), dtype=np.float32), np.empty(ny * nx * LANES, dtype=np.float32)
    flat, half = planes.reshape(LANES, ny * nx), np.empty((len(along), across.shape[1]), dtype=np.float32)
    for view in range(start, stop):
        own = table[view]
        images[:] = 0
        for i in range(len(chosen)):
            first = chosen[i] * _ENTRY
            x, y = np.int64(own[np.uint64(first + LANES)]), np.int64(own[np.uint64(first + LANES + 1)])
            fx, fy = np.float32(x & (_PLACE_STEPS - 1)) * unit, np.float32(y & (_PLACE_STEPS - 1)) * unit
            at = (y // _PLACE_STEPS * nx + x // _PLACE_STEPS) * LANES
            add_lanes(images, at, nx * LANES, fx, fy, own, first, slopes[i])
        for node in range(ny * nx):
            for level in range(LANES):
                flat[level, node] = images[node * LANES + level]
        for level in range(LANES):
            np.dot(planes[level], across[level].T, half[level * ny : (level + 1) * ny])
        add_unshaped(np.dot(along.T, half), rows, profile, out[view])
