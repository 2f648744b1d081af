"""The deposition matrix, and the settings from which an engine builds it."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from rtocl._arrays import Floats, Ints
from rtocl._jit import kernel, parallel_kernel, prange
from rtocl.dose.evaluator import Sampler
from rtocl.dose.proton.spots import ProtonField
from rtocl.errors import InputError
from rtocl.patient.grid import Grid, Image


@dataclass(frozen=True)
class BeamSettings:
    """How a patient is irradiated, and how finely it is computed. Without angles, the anatomy decides."""

    gantry_deg: tuple[float, ...] = ()
    grid_mm: float = 5.0
    spot_spacing_mm: float = 10.0
    layer_spacing_mm: float = 10.0
    target_margin_mm: float = 5.0

    def __post_init__(self) -> None:
        for name, value, lowest, highest in (
            ("dose grid", self.grid_mm, 1, 20),
            ("spot spacing", self.spot_spacing_mm, 2, 40),
            ("layer spacing", self.layer_spacing_mm, 1, 40),
            ("target margin", self.target_margin_mm, 0, 30),
        ):
            if not lowest <= value <= highest:
                raise InputError(f"A {name} of {value:g} mm is not usable. Give {lowest} to {highest} mm.")
        if bad := [angle for angle in self.gantry_deg if not 0 <= angle < 360]:
            raise InputError(f"The gantry angle {bad[0]:g} is not usable. Give degrees from 0 up to 360 (IEC 61217).")
        if len(set(self.gantry_deg)) < len(self.gantry_deg):
            raise InputError("A gantry angle is given twice. Give each once.")


@dataclass(frozen=True, eq=False)
class DoseMatrix:
    """`values[voxel, beamlet]` is the dose in Gy, for the whole course, of one unit of weight. No entry is negative.

    Attributes:
        unit: What one unit of weight is.
        engine: The engine, machine and calibration, in words.
        caveats: Known limits of the engine, which every report states.
    """

    grid: Grid
    values: sparse.csr_array
    fields: tuple[ProtonField, ...]
    unit: str
    engine: str
    caveats: tuple[str, ...] = ()
    _mean_rows: dict[Sampler, Floats] = field(default_factory=dict, init=False, repr=False)

    @property
    def beamlets(self) -> int:
        return int(self.values.shape[1])

    def dose(self, weights: Floats) -> Image:
        matrix = self.values
        flat = _multiply(matrix.indptr, matrix.indices, matrix.data, np.ascontiguousarray(weights, dtype=float))
        return Image(self.grid, flat.reshape(self.grid.shape))

    def row(self, voxel_weights: Floats) -> Floats:
        """The beamlet coefficients of a weighted sum of voxel doses."""
        matrix = self.values
        return _multiply_left(matrix.indptr, matrix.indices, matrix.data, voxel_weights, self.beamlets)

    def mean_row(self, sampler: Sampler) -> Floats:
        """The beamlet coefficients of a structure's mean dose."""
        if sampler not in self._mean_rows:
            self._mean_rows[sampler] = self.row(sampler.mean_weights)
        return self._mean_rows[sampler]

    def rows(self, combinations: sparse.csr_array) -> Floats:
        """The same for many sparse sums, as a dense array."""
        matrix, left = self.values, combinations
        return _combine(left.indptr, left.indices, left.data, matrix.indptr, matrix.indices, matrix.data, self.beamlets)


# SciPy would copy the whole float32 matrix to float64 for each of these products.
@parallel_kernel
def _multiply(pointers: Ints, indices: Ints, values: Floats, weights: Floats) -> Floats:
    out = np.empty(len(pointers) - 1)
    lanes, chunk = 64, 256
    for lane in prange(lanes):
        for start in range(lane * chunk, len(out), lanes * chunk):
            for row in range(start, min(start + chunk, len(out))):
                total = 0.0
                for at in range(np.uint32(pointers[row]), np.uint32(pointers[row + 1])):
                    total += values[at] * weights[np.uint32(indices[at])]
                out[row] = total
    return out


@kernel
def _add_row(out: Floats, weight: float, row: int, pointers: Ints, indices: Ints, values: Floats) -> None:
    for at in range(np.uint32(pointers[row]), np.uint32(pointers[row + 1])):
        out[np.uint32(indices[at])] += weight * values[at]


@kernel
def _multiply_left(pointers: Ints, indices: Ints, values: Floats, weights: Floats, columns: int) -> Floats:
    out = np.zeros(columns)
    for row in range(len(weights)):
        if weights[row] != 0:
            _add_row(out, weights[row], row, pointers, indices, values)
    return out


@parallel_kernel
def _combine(
    starts: Ints, rows: Ints, weights: Floats, pointers: Ints, indices: Ints, values: Floats, columns: int
) -> Floats:
    out = np.zeros((len(starts) - 1, columns))
    for i in prange(len(out)):
        for at in range(starts[i], starts[i + 1]):
            _add_row(out[i], weights[at], rows[at], pointers, indices, values)
    return out
