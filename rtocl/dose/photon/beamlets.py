"""Cutting a photon beam into square beamlets."""

from dataclasses import dataclass

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.beams import Beam, Source
from rtocl.dose.engine import Field


@dataclass(frozen=True, eq=False)
class PhotonField(Field):
    """`cells` holds each beamlet's X and Y at the isocentre, in beamlet widths from the axis."""

    width_mm: float
    cells: Ints

    @classmethod
    def covering(cls, beam: Beam, source_mm: Source, target: Floats, width_mm: float) -> "PhotonField":
        lattice = np.unique(np.round(beam.view(target, source_mm)[:, 1::-1] / width_mm) @ [1, 1j])
        return cls(beam, width_mm, np.column_stack([lattice.imag, lattice.real]).astype(int))

    @property
    def beamlets(self) -> int:
        return len(self.cells)

    @property
    def numbers(self) -> Ints:
        """The beamlet at each [Y, X] from the lowest cell on, or -1."""
        x, y = (self.cells - self.cells.min(axis=0)).T
        numbers = np.full((y.max() + 1, x.max() + 1), -1, dtype=np.int32)
        numbers[y, x] = np.arange(len(x))
        return numbers

    @property
    def neighbours(self) -> Ints:
        numbers = self.numbers
        pairs = np.concatenate([np.stack([a[1:], a[:-1]], axis=2).reshape(-1, 2) for a in (numbers, numbers.T)])
        return pairs[pairs.min(axis=1) >= 0]
