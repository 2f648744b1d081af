"""A clinic's proton beams, whose spots change their weights."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.engine import Engine, Field
from rtocl.dose.matrix import check_size
from rtocl.dose.products import multiply, multiply_left
from rtocl.dose.proton.engine import Spots
from rtocl.dose.proton.machine import RangeShifter
from rtocl.techniques.clinic.changes import BeamChange, ChangeOfDose, OwnBeam, Region, excess_penalty, within_most_units


@dataclass(frozen=True, eq=False)
class SpotBeam(OwnBeam):
    """Its z is the relative rise of each spot, in the order of its parts. No spot is switched off.

    Attributes:
        parts: One for each setting of its range shifters.
        places: Of each spot among those of the file that have a weight.
        metersets: Of each spot for one fraction, in the file's unit.
        rises: The least and the greatest of each spot, as two rows.
    """

    number: int
    fractions: int
    parts: tuple[Spots, ...]
    places: Ints
    metersets: Floats
    rises: Floats

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return self.rises[0], self.rises[1]

    @property
    def engine(self) -> Engine:
        return self.parts[0].engine

    @property
    def fields(self) -> tuple[Field, ...]:
        return tuple(each.field for each in self.parts)

    @cached_property
    def _shares(self) -> Floats:
        return np.asarray(self.metersets / self.metersets.sum())

    def beams(self, z: Floats) -> tuple[Spots, ...]:
        rises = np.split(z, np.cumsum([len(each.weights) for each in self.parts]))
        return tuple(
            replace(each, weights=each.weights * (1 + own)) for each, own in zip(self.parts, rises, strict=False)
        )

    def in_denser_tissue(self, factor: float) -> "SpotBeam":
        parts = (
            each.by(replace(each.engine, calibration=each.engine.calibration.scaled(factor))) for each in self.parts
        )
        return replace(self, parts=tuple(parts))

    def change(self, z: Floats) -> BeamChange:
        units = float(self.metersets.sum()), float(self.metersets @ (1 + z))
        return BeamChange(self.number, 1 + z[np.argsort(self.places)], units)

    def penalty(self, z: Floats, stiffness: Floats, weight: float) -> tuple[float, Floats]:
        value, slope = excess_penalty(1 + float(self._shares @ z), weight)
        return value, slope * self._shares

    def kept(self, z: Floats) -> Floats:
        return within_most_units(z.clip(*self.bounds), self._shares)

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        shifters = [each.engine.machine.shifter for each in self.parts]
        arrays = {"places": self.places, "metersets": self.metersets, "rises": self.rises}
        weights = np.concatenate([each.weights for each in self.parts])
        return {"shifters": [each and asdict(each) for each in shifters]}, arrays | {"weights": weights}

    @classmethod
    def restored(cls, data: Any, arrays: Any, engine: Any, fields: Sequence[Any]) -> Self:
        weights = np.split(arrays["weights"], np.cumsum([field.beamlets for field in fields]))
        parts = tuple(
            Spots(replace(engine, machine=replace(engine.machine, shifter=each and RangeShifter(**each))), field, own)
            for each, field, own in zip(data["shifters"], fields, weights, strict=False)
        )
        return cls(data["number"], data["fractions"], parts, arrays["places"], arrays["metersets"], arrays["rises"])


class ChangeOfSpots(ChangeOfDose):
    def __init__(self, beams: Sequence[SpotBeam], region: Region) -> None:
        self._voxel_mm3 = math.prod(region.grid.spacing_mm)
        check_size(
            beams[0].engine, [own for beam in beams for own in beam.fields], region.grid, region.voxels, optimised=False
        )

        def matrix(part: Spots) -> sparse.csr_array:
            """With a column for each spot's whole dose."""
            values = part.engine.deposition(region.ct, [part.field], region.grid, region.voxels)[region.voxels]
            values.data *= part.weights[values.indices].astype(np.float32)
            return sparse.csr_array(values)

        self._matrices = [
            sparse.csr_array(sparse.hstack(list(map(matrix, beam.parts)), format="csr")) for beam in beams
        ]

    def dose(self, changes: Sequence[Floats], chosen: Ints, only: int | None = None) -> Floats:
        pairs = enumerate(zip(self._matrices, changes, strict=True))
        return np.asarray(sum(multiply(matrix, 1 + z)[chosen] for k, (matrix, z) in pairs if only in (None, k)))

    def gradient(self, slopes: Floats, changes: Sequence[Floats], chosen: Ints) -> list[Floats]:
        whole = np.bincount(chosen, slopes, self._matrices[0].shape[0]) * 1.0
        return [multiply_left(matrix, whole) for matrix in self._matrices]

    def curvatures(self) -> Floats:
        own = np.concatenate(
            [np.bincount(m.indices, np.square(m.data, dtype=float), m.shape[1]) for m in self._matrices]
        )
        return np.asarray(self._voxel_mm3 * (own + 0.01 * own.mean()))
