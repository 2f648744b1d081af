"""The deposition matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from rtocl import _limits, _progress
from rtocl._arrays import Floats, Ints
from rtocl._jit import kernel, parallel_kernel, prange
from rtocl.dose.calibration import within_body
from rtocl.dose.engine import Engine, Field
from rtocl.dose.evaluator import Sampler
from rtocl.dose.regions import aim, dose_region
from rtocl.dose.settings import BeamSettings
from rtocl.dose.uncertainty import ErrorScenario
from rtocl.patient.grid import Grid, Image
from rtocl.patient.patient import Patient


@dataclass(frozen=True, eq=False)
class DoseMatrix:
    """`values[voxel, beamlet]` is the dose in Gy, for the whole course, of one unit of weight. No entry is negative."""

    grid: Grid
    values: sparse.csr_array
    fields: tuple[Any, ...]  # of the engine's kind
    engine: Engine
    _mean_rows: dict[Sampler, Floats] = field(default_factory=dict, init=False, repr=False)
    _last: dict[bytes, Image] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, patient: Patient, settings: BeamSettings, engine: Engine) -> "DoseMatrix":
        _progress.report("Placing beamlets")
        ct, (grid, voxels) = within_body(patient), dose_region(patient, settings.grid_mm)
        fields = engine.place(ct, *aim(patient, settings, engine.fan_deg), settings)
        check_size(engine, fields, grid, voxels)
        return cls(grid, engine.deposit(ct, fields, grid, voxels), fields, engine)

    @property
    def beamlets(self) -> int:
        return int(self.values.shape[1])

    @cached_property
    def neighbours(self) -> Ints:
        """The pairs of beamlets whose weights should be alike."""
        firsts = np.cumsum([0, *(each.beamlets for each in self.fields)])
        return np.concatenate([first + each.neighbours for first, each in zip(firsts, self.fields, strict=False)])

    def under(self, scenario: ErrorScenario, ct: Image, voxels: Ints) -> "DoseMatrix":
        """The same beamlets under set-up and range errors, in some voxels."""
        fields = tuple(map(scenario.moved, self.fields))
        return replace(self, values=self.engine.deposit(ct, fields, self.grid, voxels, scenario.density), fields=fields)

    def dose(self, weights: Floats) -> Image:
        """The last one is kept, because many limits ask for it in turn."""
        key, matrix = (weights := np.ascontiguousarray(weights, dtype=float)).tobytes(), self.values
        if (dose := self._last.get(key)) is None:
            flat = _multiply(matrix.indptr, matrix.indices, matrix.data, weights)
            self._last.clear()
            dose = self._last[key] = Image(self.grid, flat.reshape(self.grid.shape))
        return dose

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


def check_size(engine: Engine, fields: Sequence[Field], grid: Grid, voxels: Ints, *, optimised: bool = True) -> None:
    """Refuse, before it is built, a matrix that could not be held or solved."""
    beamlets, remedy = sum(each.beamlets for each in fields), "Use a coarser --grid, wider spacings or fewer beams."
    _limits.check_limit("The plan", beamlets, _limits.BEAMLETS, "beamlets", remedy)
    # Entries are there twice while they are assembled. The solver holds the Gram matrix and a factor of half of it.
    needed = 16 * engine.entries(fields, grid, voxels) + 200 * grid.voxels + 6 * beamlets**2 * optimised
    _limits.check_memory(f"A plan of {beamlets:,} beamlets on {len(voxels):,} voxels", needed, remedy)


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
