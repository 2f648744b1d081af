"""Techniques whose variables are the weights of spots or of photon beamlets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats
from rtocl.dose.matrix import DoseMatrix
from rtocl.dose.proton.engine import Spots
from rtocl.dose.treatment_beam import TreatmentBeam, WeightedField
from rtocl.errors import InputError
from rtocl.optimisation.convex import Core
from rtocl.optimisation.solvers import Solver, convex_solver
from rtocl.protocol.protocol import Protocol
from rtocl.techniques.spot_solver import SpotSolver
from rtocl.techniques.technique import WITH_MACHINE_LIMITS, Need, StoredTechnique, Technique

_NOT_SEQUENCED = (
    "The fluences are ideal: they are not sequenced into leaves, so the plan cannot be delivered, and leaf "
    "transmission and head scatter are missing from the low doses."
)
_NO_ENGINE = "Set-up and range errors need one of rtocl's engines, and this plan has a matrix of your own."


@dataclass(frozen=True, eq=False)
class Beamlets(Technique):
    """Any weights of 0 or more."""

    name: ClassVar[str] = "beamlets"

    deposition: DoseMatrix

    @property
    def matrix(self) -> DoseMatrix:
        return self.deposition

    def holds(self, x: Floats) -> bool:
        return super().holds(x) and bool(np.all(x >= 0))

    def solver(self, name: str, protocol: Protocol, core: Core) -> Solver:
        return convex_solver(core, name)

    def beams(self, x: Floats) -> tuple[TreatmentBeam, ...]:
        fields = self.matrix.fields
        weights = np.split(x, np.cumsum([field.beamlets for field in fields], dtype=int))
        return tuple(map(self.engine.treatment_beam, fields, weights))

    def start_from(self, beams: Sequence[TreatmentBeam]) -> Floats:
        weights = [beam.weights for beam in beams if isinstance(beam, WeightedField)]
        if list(map(len, weights)) != [field.beamlets for field in self.matrix.fields]:
            raise InputError("The beams to start from have other beamlets than the plan.")
        return np.concatenate(weights)

    def describe(self, x: Floats, protocol: Protocol) -> str:
        angles = ", ".join(f"{angle:g}" for angle in self.gantry_deg)
        return f"gantry {angles or 'not known'}; {self.beamlets} beamlets"

    def describe_delivery(self) -> str:
        if not self.matrix.fields:
            return "Not deliverable: it has a matrix of your own, and no beams."
        if self.engine.modality == "photon":
            return "Not deliverable: its fluences are ideal. --delivery imrt or vmat plans with leaves."
        return "Not checked: its spots may be weaker than a machine can give. --min-mu sets the least."

    @property
    def caveats(self) -> tuple[str, ...]:
        if self.engine.modality == "photon":
            return _NOT_SEQUENCED, *self.engine.caveats
        return self.engine.caveats

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        values = self.matrix.values
        return {"beamlets": self.beamlets}, {"data": values.data, "indices": values.indices, "indptr": values.indptr}

    @classmethod
    def restored(cls, stored: StoredTechnique) -> Technique:
        arrays = tuple(stored.arrays[name] for name in ("data", "indices", "indptr"))
        values = sparse.csr_array(arrays, shape=(stored.grid.voxels, stored.data["beamlets"]))
        values.check_format()  # the kernels do not check bounds
        if not (matrix := DoseMatrix(stored.grid, values, stored.fields, stored.engine)).is_of_beamlets:
            raise InputError("the beams do not fit the matrix")
        return cls(matrix)


class GivenMatrix(Beamlets):
    """The columns of a user's own matrix, whose beams are not known."""

    name = "given matrix"
    cannot: ClassVar[Mapping[Need, str]] = {Need.ROBUST_PLAN: _NO_ENGINE, Need.DOSE_UNDER_ERRORS: _NO_ENGINE}

    @property
    def caveats(self) -> tuple[str, ...]:
        return self.engine.caveats


class LimitedSpots(Beamlets):
    """Each spot is off, or within the protocol's least and greatest MU."""

    name = "limited spots"
    cannot = WITH_MACHINE_LIMITS
    remedy = "Give a lower --min-mu, wider spacings of the spots, or a looser goal."

    def _units(self, x: Floats) -> Floats:
        return np.concatenate([beam.spot_units for beam in self.beams(x) if isinstance(beam, Spots)])

    def solver(self, name: str, protocol: Protocol, core: Core) -> Solver:
        delivery, of_mu = protocol.delivery, protocol.fractions / self._units(np.ones(self.beamlets))
        # A hair inside, since RP.dcm has the MU in 32 bits.
        return SpotSolver(core, 1.00001 * delivery.min_mu * of_mu, 0.99999 * (delivery.max_mu or np.inf) * of_mu)

    def ideal(self) -> Technique:
        return Beamlets(self.matrix)

    def describe(self, x: Floats, protocol: Protocol) -> str:
        delivery, units = protocol.delivery, self._units(x).sum() / protocol.fractions
        upper = f"to {delivery.max_mu:g} MU" if delivery.max_mu else "MU or more"
        spots = f"{np.count_nonzero(x)} spots of {delivery.min_mu:g} {upper}"
        return f"{super().describe(x, protocol)}; {units:.0f} MU a fraction, in {spots}"

    def describe_delivery(self) -> str:
        return "Deliverable: every spot is within the limits on its MU."

    def limits(self, protocol: Protocol) -> dict[str, Any]:
        return {"min_mu": protocol.delivery.min_mu, "max_mu": protocol.delivery.max_mu}
