"""A clinic's own plan as a technique. Its dose is anchored:

    d = clinic's dose + P k (ours(z) - ours(0))

`ours` is the dose of rtocl's engine on a grid of its own, k one output factor, and P interpolates to the clinic's grid.
As for `Leaves`, the variables are lifted to x = (k ours(z), z). So the matrix is P, and all the rest is the fixed dose.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.calibration import within_body
from rtocl.dose.linear import LinearDose
from rtocl.dose.matrix import DoseMatrix
from rtocl.dose.photon.control_points import ControlPoints
from rtocl.dose.products import multiply
from rtocl.dose.treatment_beam import TreatmentBeam
from rtocl.errors import InputError
from rtocl.evaluation.probe import Probe
from rtocl.optimisation.convex import Core
from rtocl.optimisation.objective import Objective
from rtocl.optimisation.solvers import Solver
from rtocl.patient.grid import Grid, Image
from rtocl.patient.patient import Patient
from rtocl.protocol.protocol import Protocol
from rtocl.techniques.apertures import DoseOfLifted
from rtocl.techniques.clinic import solver
from rtocl.techniques.clinic.changes import BeamChange, ChangeOfDose, OwnBeam, Region
from rtocl.techniques.clinic.leaves import ChangeOfLeaves, LeafBeam
from rtocl.techniques.clinic.spots import ChangeOfSpots, SpotBeam
from rtocl.techniques.technique import WITH_MACHINE_LIMITS, Need, StoredTechnique, Technique

_FIT = ("output_factor", "gamma_percent", "density_factor")


def change_of_dose(own: Sequence[OwnBeam], region: Region) -> ChangeOfDose:
    if leaves := [each for each in own if isinstance(each, LeafBeam)]:
        return ChangeOfLeaves(leaves, region)
    return ChangeOfSpots([each for each in own if isinstance(each, SpotBeam)], region)


@dataclass(frozen=True, eq=False)
class ClinicPlan(Technique):
    """`engine_grid` and `voxels` are where rtocl's engine computes.

    Attributes:
        has_dose: 1 where the clinic has computed a dose, on its own grid. Nothing changes elsewhere.
        gamma_percent: The pass rate of our dose, times the output factor, against the clinic's.
        density_factor: For protons, that by which the engine's CT calibration is scaled to give the clinic's range.
    """

    name: ClassVar[str] = "clinic"
    cannot: ClassVar[Mapping[Need, str]] = {
        **WITH_MACHINE_LIMITS,
        Need.ROBUST_PLAN: "The clinic's plan cannot be optimised under errors. Leave out --robust, and check with "
        "rtocl verify.",
    }
    is_within_ideal: ClassVar[bool] = False

    patient: Patient
    own: tuple[OwnBeam, ...]
    engine_grid: Grid
    voxels: Ints
    has_dose: Image
    output_factor: float
    gamma_percent: float
    density_factor: float = 1.0
    computed: ChangeOfDose | None = field(default=None, repr=False)

    @cached_property
    def engine_dose(self) -> ChangeOfDose:
        return self.computed or change_of_dose(
            self.own, Region(within_body(self.patient), self.engine_grid, self.voxels)
        )

    def damped(self, objective: Objective, share: float) -> Objective:
        """With a price on the size of the changes, of which only a share of the fractions is left; see `solver`."""
        weights, gain = objective.quadratic, self.output_factor * share
        per_mm3 = float(np.sum(weights**2) / weights.sum() / np.prod(self.linear.grid.spacing_mm))
        own = solver.DAMPING * per_mm3 * gain**2 * self.engine_dose.curvatures()
        return replace(objective, damping=np.r_[np.zeros(len(self.voxels)), own])

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        lower, upper = zip(*(each.bounds for each in self.own), strict=True)
        return np.concatenate(lower), np.concatenate(upper)

    def reader(self, points_mm: Floats) -> sparse.csr_array:
        """The matrix that interpolates from its voxels to some points."""
        return sparse.csr_array(Probe.at(self.engine_grid, points_mm).matrix()[:, self.voxels].astype(np.float32))

    @cached_property
    def linear(self) -> LinearDose:
        grid, rows = self.has_dose.grid, np.flatnonzero(self.has_dose.values)
        own = self.reader(grid.centres(rows))
        pointers = own.indptr[np.searchsorted(rows, np.arange(grid.voxels + 1))].astype(np.int32)
        shape = grid.voxels, len(self.voxels) + len(self.bounds[0])
        return DoseOfLifted(grid, sparse.csr_array((own.data, own.indices.astype(np.int32), pointers), shape))

    @cached_property
    def matrix(self) -> DoseMatrix:
        fields = tuple(each for beam in self.own for each in beam.fields)
        return DoseMatrix(self.linear.grid, self.linear.values, fields, self.own[0].engine)

    @property
    def beamlets(self) -> int:
        return sum(each.beamlets for each in self.matrix.fields)

    def region(self, patient: Patient, protocol: Protocol) -> tuple[Grid, Ints]:
        return self.engine_grid, self.voxels

    def from_engine(self, dose: Image) -> Floats:
        x = np.r_[self.output_factor * dose.values.ravel()[self.voxels], 0 * self.bounds[0]]
        return multiply(self.linear.values, x).reshape(self.linear.grid.shape)

    def changes_in(self, x: Floats) -> Floats:
        return x[len(self.voxels) :]

    def by_beam(self, z: Floats) -> list[Floats]:
        return np.split(z, np.cumsum([len(each.bounds[0]) for each in self.own])[:-1])

    def lift(self, z: Floats) -> Floats:
        """The x of these changes, moved as far as it takes to keep every limit."""
        kept = [beam.kept(own) for beam, own in zip(self.own, self.by_beam(z), strict=True)]
        dose = self.engine_dose.dose(kept, np.arange(len(self.voxels)))
        return np.concatenate([self.output_factor * dose.clip(0), *kept])

    def changes(self, x: Floats) -> list[BeamChange]:
        return [beam.change(z) for beam, z in zip(self.own, self.by_beam(self.changes_in(x)), strict=True)]

    def beam_doses(self, x: Floats, reader: sparse.csr_array) -> Floats:
        """By our engine, as [beam, row of a `reader`]."""
        chosen, changes = np.unique(reader.indices).astype(np.int64), self.by_beam(self.changes_in(x))
        return np.array([reader[:, chosen] @ self.engine_dose.dose(changes, chosen, k) for k in range(len(self.own))])

    def solver(self, name: str, protocol: Protocol, core: Core) -> Solver:
        return solver.ClinicSolver(core, self, protocol.prescription_gy)

    def beams(self, x: Floats) -> tuple[TreatmentBeam, ...]:
        pairs = zip(self.own, self.by_beam(self.changes_in(x)), strict=True)
        return tuple(each for beam, z in pairs for each in beam.beams(z))

    def start_from(self, beams: Sequence[TreatmentBeam]) -> Floats:
        if beams:
            raise InputError("The clinic's plan starts from its own beams, and from no others.")
        return self.lift(0 * self.bounds[0])

    def describe(self, x: Floats, protocol: Protocol) -> str:
        # Over the course, since fraction groups may be given together or in turn.
        fractions = np.array([beam.fractions for beam in self.own])
        before, after = fractions @ np.array([each.units for each in self.changes(x)])
        return f"the clinic's {len(self.own)} beam(s), with {after / before:.1%} of their meterset"

    def describe_delivery(self) -> str:
        if self.engine.modality == "proton":
            return "The clinic's own spots, with new weights within the range that its plan uses."
        return "The clinic's own beams, with new leaves and MU within the machine's limits or what its plan uses."

    def describe_dose(self) -> str:
        parts = (each for beam in self.own for each in beam.beams(0 * beam.bounds[0]))
        energies = " and ".join(dict.fromkeys(each.engine.energy for each in parts if isinstance(each, ControlPoints)))
        engine, beam = self.engine, f"{energies} of the" if energies else "the"
        return (
            f"the clinic's, plus the change by a {engine.modality} {engine.method} ({beam} "
            f"{engine.machine_name} machine, {engine.calibration.name} CT calibration)"
        )

    @property
    def caveats(self) -> tuple[str, ...]:
        return (
            "The change of dose is rtocl's estimate. Only RP.dcm, recomputed in your own planning system, confirms it.",
        )

    def limits(self, protocol: Protocol) -> dict[str, Any]:
        return {"technique": self.name} | {key: getattr(self, key) for key in _FIT}

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        beams, arrays = [], {"voxels": self.voxels, "has_dose": self.has_dose.values}
        for k, beam in enumerate(self.own):
            data, own = beam.stored()
            beams.append({"number": beam.number, "fractions": beam.fractions, "fields": len(beam.fields), **data})
            arrays |= {f"beam{k}_{name}": values for name, values in own.items()}
        fit = {key: getattr(self, key) for key in _FIT}
        return {"beams": beams, "engine_grid": asdict(self.engine_grid), **fit}, arrays

    @classmethod
    def restored(cls, stored: StoredTechnique) -> Technique:
        data, fields, own = stored.data, stored.fields, []
        kind = SpotBeam if stored.engine.modality == "proton" else LeafBeam
        for k, each in enumerate(data["beams"]):
            arrays = {name.removeprefix(f"beam{k}_"): values for name, values in stored.arrays.items()}
            own.append(kind.restored(each, arrays, stored.engine, fields[: each["fields"]]))
            fields = fields[each["fields"] :]
        grid, has_dose = Grid(**data["engine_grid"]), Image(stored.grid, stored.arrays["has_dose"])
        return cls(stored.patient, tuple(own), grid, stored.arrays["voxels"], has_dose, *(data[key] for key in _FIT))
