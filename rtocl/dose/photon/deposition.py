"""The dose of each photon beamlet in each voxel. `transport` has the physics."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import inlined, inner, kernel, whole
from rtocl.dose.assembly import Block
from rtocl.dose.photon.beamlets import PhotonField
from rtocl.dose.photon.machine import COMPONENTS, BeamModel
from rtocl.dose.photon.transport import DEPTH, ELECTRON_RANGES, FURTHEST_MM, RANGES, blur_mm2, transport
from rtocl.dose.tracing import Medium, voxels_in_view
from rtocl.patient.grid import Grid

# Scatter is faint and wide. Entries below this dose per mm^2 of beamlet are summed over a square of beamlets about
# this wide, and given to one near its middle. That is exact where the fluence is even.
_FAINT = 2.6e-5
_SQUARE_MM = 30.0
_NEGLIGIBLE = 1e-4
_VOXELS_IN_A_JOB = 8192

_ONE, _HALF = np.float32(1), np.float32(0.5)
_NORMAL = np.array([0.049867347, 0.0211410061, 0.0032776263, 3.80036e-5, 4.88906e-5, 5.383e-6], dtype=np.float32)


def field_jobs(
    field: PhotonField, medium: Medium, source_mm: float, model: BeamModel, grid: Grid, voxels: Ints
) -> list[Callable[[], Block]]:
    width, source = field.width_mm, (source_mm, source_mm)
    lower, upper = field.cells.min(axis=0) * width, field.cells.max(axis=0) * width
    seen, view = voxels_in_view(grid, voxels, field.beam, source, np.array([lower, upper]), FURTHEST_MM)
    if not len(voxels := voxels[seen]):
        return []
    components = transport(medium, field.beam, source, model, view, grid)
    # An ideal fluence has no aperture. So it has the head's electrons of a 10 cm field, as it has its output.
    electrons = model.output_gy * model.contamination * model.head_in_view, model.contamination_mm
    sizes = np.array([width, blur_mm2(model, grid), _FAINT * width**2, 1 / source_mm, *electrons], dtype=np.float32)
    numbers, half = field.numbers, max(round(_SQUARE_MM / width / 2 - 0.5), 0)
    fluences = np.where(numbers >= 0, model.fluence_at(width * np.hypot(*field.cells.T))[numbers], 0)
    shared = (lower.astype(np.float32), sizes, model.lateral, numbers, fluences, half)

    def block(part: slice) -> Block:
        return Block(voxels[part], *_rows(view[part], components[part], *shared))

    return [partial(block, slice(at, at + _VOXELS_IN_A_JOB)) for at in range(0, len(voxels), _VOXELS_IN_A_JOB)]


@kernel
def _rows(
    view: Floats, components: Floats, first: Floats, sizes: Floats, lateral: Floats, numbers: Ints, fluences: Floats,
    half: int,
) -> tuple[Ints, Ints, Floats]:  # fmt: skip
    """`first` is the place of the first beamlet."""
    (ny, nx), (width, blur, faint, divergence, electrons, electrons_mm), side = numbers.shape, sizes, 2 * half + 1
    ends, (columns, values) = np.empty(len(view), dtype=np.int64), _buffers(len(view) * 24)
    # Rows are padded to whole vectors, and far enough that any square lies within them.
    wide = (nx + 2 * side + 15) // 16 * 16
    present, named = np.zeros((ny, wide), dtype=np.float32), np.zeros((ny, wide), dtype=np.int32)
    for j in range(ny):  # to assign a slice takes seconds to compile
        for i in range(nx):
            present[j, side + i], named[j, side + i] = fluences[j, i], numbers[j, i]
    stand_ins = _stand_ins(numbers, half, wide)
    doses, pooled = np.empty(wide, dtype=np.float32), np.empty(wide, dtype=np.float32)
    across, used = np.zeros((COMPONENTS, wide), dtype=np.float32), whole(0)
    # For each component, the beamlets' edges along X and then along Y. One long row suits the processor best.
    count = nx + ny + 2
    shares = np.zeros((COMPONENTS * count + 31) // 32 * 32, dtype=np.float32)
    edges, offsets, along = np.zeros_like(shares), np.empty(count, np.float32), np.empty((COMPONENTS, ny), np.float32)
    for v in range(len(view)):
        here = components[v]
        x, y = (view[v, 0] - first[0]) / width + np.float32(side), (view[v, 1] - first[1]) / width
        scale = _ONE + view[v, 2] * divergence
        for i in range(count):
            offsets[i] = np.float32(i) - _HALF - (x - np.float32(side) if i <= nx else y + np.float32(nx + 1))
        for c in range(COMPONENTS):
            step = width * scale / np.sqrt((lateral[1, c] * here[RANGES + c]) ** 2 + lateral[2, c] + blur)
            for i in range(np.uint64(count)):
                edges[np.uint64(c * count) + i] = offsets[i] * step
        _normal(edges, shares)
        for c in range(COMPONENTS):
            energy = lateral[0, c] * here[c]
            if c == 0 and here[DEPTH] < ELECTRON_RANGES * electrons_mm:
                energy += electrons * np.exp(-here[DEPTH] / electrons_mm)
            total, at, to = energy / scale**2, np.uint64(c * count), np.uint64(side)
            for i in range(np.uint64(nx)):
                across[c, to + i] = max(shares[at + i + np.uint64(1)] - shares[at + i], np.float32(0))
            at += np.uint64(nx + 1)
            for i in range(np.uint64(ny)):
                along[c, i] = total * max(shares[at + i + np.uint64(1)] - shares[at + i], np.float32(0))
        if used + nx * ny >= len(columns):
            columns, values = _with_room(columns, values, used, nx * ny + 1)
        # The squares are centred on the voxel, so that no beamlet stands in for its neighbours everywhere.
        first_i = (int(np.rint(x)) - side + half) % side + side - half
        for middle in range((int(np.rint(y)) + half) % side - half, ny + half, side):
            for i in range(wide):
                pooled[i] = 0
            for j in range(np.uint64(max(middle - half, 0)), np.uint64(min(middle + half + 1, ny))):
                a, b, c, d, e, strong = along[0, j], along[1, j], along[2, j], along[3, j], along[4, j], False
                for i in range(wide):
                    dose = a * across[0, i] + b * across[1, i] + c * across[2, i] + d * across[3, i] + e * across[4, i]
                    dose *= present[j, i]
                    doses[i], strong = dose, strong | (dose >= faint)
                    pooled[i] += dose if dose < faint else np.float32(0)
                if strong:
                    for i in range(np.uint64(side), np.uint64(side + nx)):
                        if doses[i] >= faint:
                            columns[np.uint64(used)], values[np.uint64(used)] = named[j, i], doses[i]
                            used += 1
            for i in range(first_i, side + nx + half, side):
                total = np.float32(0)
                for k in range(np.uint64(i - half), np.uint64(i + half + 1)):
                    total += pooled[k]
                if total > np.float32(_NEGLIGIBLE):
                    columns[np.uint64(used)], values[np.uint64(used)] = stand_ins[middle + half, i], total
                    used += 1
        ends[v] = used
    return ends, columns[:used], values[:used]


@inner
def _stand_ins(numbers: Ints, half: int, wide: int) -> Ints:
    """For the middle of any square, the beamlet in it that is nearest to it."""
    ny = len(numbers)
    out, nearest = np.zeros((ny + 2 * half, wide), dtype=np.int32), np.full((ny + 2 * half, wide), 4 * half + 1)
    for cell in range(numbers.size):
        j, i = divmod(cell, numbers.shape[1])
        for dj in range(-half, half + 1 if numbers[j, i] >= 0 else -half):
            for di in range(-half, half + 1):
                at = j + dj + half, i + di + 2 * half + 1
                if abs(dj) + abs(di) < nearest[at]:
                    out[at], nearest[at] = numbers[j, i], abs(dj) + abs(di)
    return out


@inlined
def _normal(sigmas: Floats, out: Floats) -> None:
    """The normal distribution less a half, to 3e-7 (Abramowitz and Stegun, 26.2.19). It needs no exponential."""
    for i in range(len(sigmas)):
        t = min(abs(sigmas[i]), np.float32(6))
        p = _ONE + t * (
            _NORMAL[0] + t * (_NORMAL[1] + t * (_NORMAL[2] + t * (_NORMAL[3] + t * (_NORMAL[4] + t * _NORMAL[5]))))
        )
        p *= p
        p *= p
        p *= p
        out[i] = np.copysign(_HALF - _HALF / (p * p), sigmas[i])


@inner
def _buffers(size: int) -> tuple[Ints, Floats]:
    """For the columns and values of a block."""
    return np.empty(size, dtype=np.int32), np.empty(size, dtype=np.float32)


@inner
def _with_room(columns: Ints, values: Floats, used: int, more: int) -> tuple[Ints, Floats]:
    """The buffers of a block, grown if they have no room for more entries."""
    if used + more <= len(columns):
        return columns, values
    longer, further = _buffers(2 * (used + more))
    for k in range(used):
        longer[k], further[k] = columns[k], values[k]
    return longer, further
