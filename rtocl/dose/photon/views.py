"""The dose of any fluence from fixed directions, and its gradient, without a deposition matrix.

`transport` spreads each component of a voxel's dose as a Gaussian. So with G_l the Gaussians of eight fixed widths,

    dose(voxel) = sum over views and l of  c[view, voxel, l] * (G_l * fluence[view])(X, Y)

where (X, Y) is the voxel in the beam's-eye view, and c shares each component between the two nearest widths. That is
the decomposed pencil beam of Bortfeld, Schlegel and Rhein (Med Phys 20, 1993). Head scatter is a second, wide source.

A fluence is given by its steps: for each row of leaves, by how much it rises at each node along X.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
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
from rtocl.dose.photon.transport import FURTHEST_MM, blur_mm2, read_components, transport
from rtocl.dose.tracing import Medium, voxels_in_view
from rtocl.patient.grid import Grid

NODE_MM = 2.5
_WIDTHS = np.array([1, 1.7, 2.9, 5.2, 9.5, 18, 34, 64]) / 1.05
# A voxel's entry is its eight factors, and then its place among the nodes, all as whole numbers of these steps.
_ENTRY, _FACTOR_STEPS, _PLACE_STEPS = LANES + 2, 16384, 128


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
        box = np.array([frame.open_mm, frame.rows_mm[[0, -1]]]).T
        xs, ys = _axis(*box[:, 0]), _axis(*box[:, 1])
        blur, source = blur_mm2(model, grid), (source_mm, source_mm)
        sigmas = _WIDTHS * math.sqrt(blur)
        # Interpolating between nodes blurs, and so does sharing a step among three nodes. That much is taken off.
        wide, high = (np.sqrt(sigmas**2 - share * NODE_MM**2)[:, None, None] for share in (5 / 12, 1 / 6))
        across = ndtr((xs - frame.nodes_mm[:, None]) / wide)
        along = -np.diff(ndtr((ys[:, None] - frame.rows_mm) / high), axis=2).reshape(-1, len(frame.rows_mm) - 1)
        self._blurs = tuple(np.where(each < 1e-7, 0, each).astype(np.float32) for each in (across, along))
        self._table = np.zeros((len(beams), len(voxels) * _ENTRY), dtype=np.uint16)
        # 100 MU give the same dose in a field of 10 x 10 cm with head scatter as without.
        sources = np.array([1 - model.head_scatter, model.head_scatter])
        sources /= sources @ [1, math.erf(50 / model.head_sigma_mm / math.sqrt(2)) ** 2]
        shared = np.array([blur, model.head_sigma_mm**2, 1 / source_mm]), model.lateral, 1 / sigmas, sources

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

    def dose(self, steps: Floats, chosen: Ints) -> Floats:
        with one_blas_thread():
            parts = in_parts(_forward, len(steps), steps, *self._blurs, self._table, chosen, least=len(steps) // 6 + 1)
        return np.asarray(np.sum(parts, axis=0, dtype=float) / _FACTOR_STEPS)

    def gradient(self, slopes: Floats, chosen: Ints) -> Floats:
        (across, along), acting = self._blurs, np.flatnonzero(slopes)
        out = np.empty((len(self._table), along.shape[1], across.shape[1]), dtype=np.float32)
        given = chosen[acting], (slopes[acting] / _FACTOR_STEPS).astype(np.float32)
        with one_blas_thread():
            in_parts(_backward, len(out), out, across, along, self._table, *given)
        return out


@kernel
def _factors(
    view: Floats, components: Floats, fan: Floats, sizes: Floats, lateral: Floats, slopes: Floats, sources: Floats,
    rows: Ints, out: Ints,
) -> None:  # fmt: skip
    """`slopes` are the inverse widths. Shares that are linear in them keep the slope of a field's edge."""
    blur, head_variance, divergence = sizes
    here, own = np.empty(2 * COMPONENTS, dtype=np.float32), np.empty(LANES)
    for v in range(len(view)):
        read_components(components, fan, view, v, here)
        scale = 1 + view[v, 2] * divergence
        own[:] = 0
        for c in range(COMPONENTS):
            variance = ((lateral[1, c] * here[COMPONENTS + c]) ** 2 + blur) / scale**2
            level = 0
            for source in range(2):
                slope = 1 / np.sqrt(variance + source * head_variance)
                while level < LANES - 2 and slope < slopes[level + 1]:
                    level += 1
                share = min(max((slopes[level] - slope) / (slopes[level] - slopes[level + 1]), 0.0), 1.0)
                amount = sources[source] * lateral[0, c] * here[c] / scale**2
                own[level] += amount * (1 - share)
                own[level + 1] += amount * share
        for level in range(LANES):
            out[rows[v], level] = min(own[level] * _FACTOR_STEPS + 0.5, 65535)


@kernel
def _forward(start: int, stop: int, steps: Floats, across: Floats, along: Floats, table: Ints, chosen: Ints) -> Floats:
    ny, nx, out = len(along) // LANES, across.shape[2], np.zeros(len(chosen), dtype=np.float32)
    planes, images = np.empty((LANES, ny, nx), dtype=np.float32), np.empty(ny * nx * LANES, dtype=np.float32)
    flat, unit = planes.reshape(LANES, ny * nx), np.float32(1 / _PLACE_STEPS)
    for view in range(start, stop):
        half, own = np.dot(along, steps[view]), table[view]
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
    start: int, stop: int, out: Floats, across: Floats, along: Floats, table: Ints, chosen: Ints, slopes: Floats
) -> None:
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
        np.dot(along.T, half, out[view])
