"""A dose that is linear in some variables x, on top of a fixed dose:  d = d0 + Dx."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.products import combine_rows, multiply, multiply_left
from rtocl.evaluation.evaluator import Sampler
from rtocl.evaluation.given import Given
from rtocl.evaluation.probe import Probe
from rtocl.patient.grid import Grid, Image


@dataclass(frozen=True, eq=False)
class LinearDose:
    """All that the optimiser knows of a technique. `values` is D, and `fixed` is d0 on the same grid.

    `row`, `mean_row` and `rows` are coefficients of x. `fixed_sum` and `fixed_at` give what d0 adds to them, and
    in an organ what an earlier course does.
    """

    grid: Grid
    values: sparse.csr_array
    fixed: Image | None = field(default=None, kw_only=True)
    given: Given | None = field(default=None, kw_only=True)
    _mean_rows: dict[Sampler, Floats] = field(default_factory=dict, init=False, repr=False)
    _last: dict[bytes, Image] = field(default_factory=dict, init=False, repr=False)

    @property
    def variables(self) -> int:
        return int(self.values.shape[1])

    @cached_property
    def neighbours(self) -> Ints:
        """The pairs of variables that should be alike."""
        return np.zeros((0, 2), dtype=int)

    def on_top_of(self, fixed: Image | None, given: Given | None = None) -> Self:
        return self if fixed is self.fixed and given is self.given else replace(self, fixed=fixed, given=given)

    def times(self, share: float) -> Self:
        if share == 1:
            return self
        pointers, columns, entries = self.arrays
        return replace(
            self, values=sparse.csr_array((entries * np.float32(share), columns, pointers), self.values.shape)
        )

    def dose(self, weights: Floats) -> Image:
        """The last one is kept, because many constraints ask for it in turn."""
        key = (weights := np.ascontiguousarray(weights, dtype=float)).tobytes()
        if (dose := self._last.get(key)) is None:
            values = multiply(self.values, weights).reshape(self.grid.shape)
            own = Image(self.grid, values if self.fixed is None else np.maximum(values + self.fixed.values, 0))
            self._last.clear()
            dose = self._last[key] = self.given.course(own) if self.given else own
        return dose

    def row(self, voxel_weights: Floats) -> Floats:
        """Of a weighted sum of voxel doses."""
        return multiply_left(self.values, voxel_weights)

    def mean_row(self, sampler: Sampler) -> Floats:
        """Of a structure's mean dose."""
        if sampler not in self._mean_rows:
            self._mean_rows[sampler] = self.row(sampler.mean_weights)
        return self._mean_rows[sampler]

    def rows(self, combinations: sparse.csr_array) -> sparse.csr_array:
        """Of many sparse sums."""
        return combine_rows(self.values, combinations)

    def _fixed_in(self, sampler: Sampler | None) -> list[Floats]:
        earlier = self.given and self.given.earlier
        before = earlier.on(self.grid) if earlier and sampler and sampler.key in earlier.organs else None
        return [each.values for each in (self.fixed, before) if each]

    def fixed_sum(self, voxel_weights: Floats, sampler: Sampler | None = None) -> float:
        return float(sum(np.einsum("i,i", voxel_weights, each.ravel()) for each in self._fixed_in(sampler)))

    def fixed_at(self, probe: Probe, sampler: Sampler | None = None) -> Floats:
        return sum(map(probe.read, self._fixed_in(sampler)), np.zeros(len(probe.corner)))

    @property
    def least_gy(self) -> float:
        """No x >= 0 gives a voxel less. A fixed dose is negative where it corrects an engine's error."""
        return 0.0 if self.fixed is None else min(float(self.fixed.values.min()), 0.0)

    @property
    def arrays(self) -> tuple[Ints, Ints, Floats]:
        return self.values.indptr, self.values.indices, self.values.data
