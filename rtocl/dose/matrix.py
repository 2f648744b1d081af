"""The deposition matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from rtocl import _limits, _progress
from rtocl._arrays import Floats, Ints
from rtocl._jit import inlined, kernel
from rtocl._threads import in_parts, in_threads
from rtocl.dose.calibration import within_body
from rtocl.dose.engine import Engine, Field
from rtocl.dose.evaluator import Sampler
from rtocl.dose.regions import aim, dose_region
from rtocl.dose.settings import BeamSettings
from rtocl.dose.uncertainty import ErrorScenario
from rtocl.patient.grid import Grid, Image
from rtocl.patient.patient import Patient

_ENTRIES_IN_A_PART = 500_000


@dataclass(frozen=True, eq=False)
class DoseMatrix:
    """`values[voxel, beamlet]` is the dose in Gy, for the whole course, of one unit of weight. No entry is negative.

    Within a row, entries are not sorted, and two for one beamlet add up.
    """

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
        key = (weights := np.ascontiguousarray(weights, dtype=float)).tobytes()
        if (dose := self._last.get(key)) is None:
            flat = np.empty(self.grid.voxels)
            self._by_rows(_multiply, weights, flat)
            self._last.clear()
            dose = self._last[key] = Image(self.grid, flat.reshape(self.grid.shape))
        return dose

    def row(self, voxel_weights: Floats) -> Floats:
        """The beamlet coefficients of a weighted sum of voxel doses."""
        return np.asarray(np.sum(self._by_rows(_multiply_left, voxel_weights, self.beamlets), axis=0))

    def mean_row(self, sampler: Sampler) -> Floats:
        """The beamlet coefficients of a structure's mean dose."""
        if sampler not in self._mean_rows:
            self._mean_rows[sampler] = self.row(sampler.mean_weights)
        return self._mean_rows[sampler]

    def rows(self, combinations: sparse.csr_array) -> Floats:
        """The same for many sparse sums, as a dense array."""
        out, left = np.zeros((combinations.shape[0], self.beamlets), dtype=np.float32), combinations
        in_parts(_combine, len(out), left.indptr, left.indices, left.data, *self.arrays, out, least=64)
        return out

    @property
    def arrays(self) -> tuple[Ints, Ints, Floats]:
        return self.values.indptr, self.values.indices, self.values.data

    def _by_rows(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """Run a kernel over all rows, in parts of equally many entries."""
        parts = int(np.clip(self.values.nnz // _ENTRIES_IN_A_PART, 1, 16))
        ends = [
            0,
            *np.searchsorted(self.values.indptr, np.arange(1, parts) * (self.values.nnz // parts)),
            self.grid.voxels,
        ]
        return in_threads([partial(function, int(a), int(b), *self.arrays, *arguments) for a, b in pairwise(ends)])


def check_size(engine: Engine, fields: Sequence[Field], grid: Grid, voxels: Ints, *, optimised: bool = True) -> None:
    """Refuse, before it is built, a matrix that could not be held or solved."""
    beamlets, remedy = sum(each.beamlets for each in fields), "Use a coarser --grid, wider spacings or fewer beams."
    _limits.check_limit("The plan", beamlets, _limits.BEAMLETS, "beamlets", remedy)
    # Entries are there twice while they are assembled. The solver may hold the whole Gram matrix, and a factor.
    needed = 16 * engine.entries(fields, grid, voxels) + 200 * grid.voxels + 6 * beamlets**2 * optimised
    _limits.check_memory(f"A plan of {beamlets:,} beamlets on {len(voxels):,} voxels", needed, remedy)


# SciPy would copy the whole float32 matrix to float64 for each of these products.
@kernel
def _multiply(
    start: int, stop: int, pointers: Ints, indices: Ints, values: Floats, weights: Floats, out: Floats
) -> None:
    for row in range(start, stop):
        out[row] = dot_row(row, pointers, indices, values, weights)


@inlined
def dot_row(row: int, pointers: Ints, indices: Ints, values: Floats, weights: Floats) -> float:
    total = 0.0
    for at in range(np.uint32(pointers[row]), np.uint32(pointers[row + 1])):
        total += values[at] * weights[np.uint32(indices[at])]
    return total


@inlined
def add_row(out: Floats, weight: float, row: int, pointers: Ints, indices: Ints, values: Floats) -> None:
    for at in range(np.uint32(pointers[row]), np.uint32(pointers[row + 1])):
        out[np.uint32(indices[at])] += weight * values[at]


@kernel
def _multiply_left(
    start: int, stop: int, pointers: Ints, indices: Ints, values: Floats, weights: Floats, columns: int
) -> Floats:
    out = np.zeros(columns)
    for row in range(start, stop):
        if weights[row] != 0:
            add_row(out, weights[row], row, pointers, indices, values)
    return out


@kernel
def _combine(
    start: int,
    stop: int,
    starts: Ints,
    rows: Ints,
    weights: Floats,
    pointers: Ints,
    indices: Ints,
    values: Floats,
    out: Floats,
) -> None:
    for i in range(start, stop):
        for at in range(starts[i], starts[i + 1]):
            add_row(out[i], weights[at], rows[at], pointers, indices, values)
