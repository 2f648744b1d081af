"""The technique whose variables are leaves and MU: sliding windows and arcs."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar

from rtocl._runtime.arrays import Floats
from rtocl.dose.beams import Beam
from rtocl.dose.calibration import within_body
from rtocl.dose.linear import LinearDose
from rtocl.dose.matrix import VOXEL_BYTES, DoseMatrix, Given, check_size, place_fields
from rtocl.dose.photon.beamlets import PhotonField
from rtocl.dose.photon.control_points import ControlPoints
from rtocl.dose.photon.engine import Fluence, PhotonEngine
from rtocl.dose.photon.views import check_views
from rtocl.dose.regions import dose_region
from rtocl.dose.treatment_beam import TreatmentBeam
from rtocl.optimisation.convex import Core
from rtocl.optimisation.solvers import Solver
from rtocl.patient.patient import Patient
from rtocl.protocol.protocol import Protocol
from rtocl.techniques.aperture_solver import ApertureSolver
from rtocl.techniques.apertures import Apertures, Track
from rtocl.techniques.beamlets import Beamlets
from rtocl.techniques.sequencing import sequence
from rtocl.techniques.technique import WITH_MACHINE_LIMITS, Need, StoredTechnique, Technique
from rtocl.techniques.tracks import lay_out


@dataclass(frozen=True, eq=False)
class Leaves(Technique):
    """`fields` are the beamlets of the ideal fluences that a plan starts from."""

    name: ClassVar[str] = "leaves"
    cannot: ClassVar[Mapping[Need, str]] = {
        **WITH_MACHINE_LIMITS,
        Need.ROBUST_PLAN: "Leaves cannot be optimised under errors. Leave out --robust, and check with rtocl verify.",
    }
    remedy: ClassVar[str] = "Try the other --delivery, finer leaves, or a looser goal."
    is_within_ideal: ClassVar[bool] = False

    apertures: Apertures
    fields: tuple[PhotonField, ...]

    @classmethod
    def of(cls, patient: Patient, protocol: Protocol, engine: PhotonEngine, given: Given = ()) -> "Leaves":
        engine.check_leaves()
        grid, voxels = dose_region(patient, protocol.beams.grid_mm, VOXEL_BYTES)
        fields = place_fields(within_body(patient), patient, protocol.beams, engine, given)
        check_size(engine, fields, grid, voxels)  # of the ideal plan
        tracks = lay_out(patient, protocol, engine, [field.beam for field in fields])
        check_views(len({angle for track in tracks for angle in track.gantry_deg}), len(voxels))
        return cls(Apertures(patient, engine, grid, voxels, tracks), fields)

    @cached_property
    def matrix(self) -> DoseMatrix:
        return DoseMatrix(self.apertures.grid, self.linear.values, self.fields, self.apertures.engine)

    @property
    def linear(self) -> LinearDose:
        return self.apertures.linear

    def solver(self, name: str, protocol: Protocol, core: Core) -> Solver:
        return ApertureSolver(core, self.apertures)

    def beams(self, x: Floats) -> tuple[TreatmentBeam, ...]:
        return tuple(beam for beam in self.apertures.control_points(x) if beam.weights.any())

    def start_from(self, beams: Sequence[TreatmentBeam]) -> Floats:
        if fluences := [beam for beam in beams if isinstance(beam, Fluence)]:
            return sequence(self.apertures, fluences)
        return self.apertures.of_control_points([beam for beam in beams if isinstance(beam, ControlPoints)])

    def ideal(self) -> Technique:
        own = self.apertures
        values = own.engine.deposition(within_body(own.patient), self.fields, own.grid, own.voxels)
        return Beamlets(DoseMatrix(own.grid, values, self.fields, own.engine))

    def describe(self, x: Floats, protocol: Protocol) -> str:
        tracks, units = self.apertures.tracks, 100 * self.apertures.split(x)[1].sum() / protocol.fractions
        first, *_, last = tracks[0].gantry_deg
        arcs = f"{len(tracks)} arc(s) between gantry {first % 360:g} and {last % 360:g}"
        windows = f"{len(tracks)} sliding windows at gantry {', '.join(f'{angle:g}' for angle in self.gantry_deg)}"
        return f"{windows if first == last else arcs}; {units:.0f} MU a fraction"

    def describe_delivery(self) -> str:
        return f"Deliverable: it is within the limits of {self.apertures.mlc.name} leaves."

    def describe_dose(self) -> str:
        return self.apertures.engine.describe(f"through {self.apertures.mlc.name} leaves")

    @property
    def caveats(self) -> tuple[str, ...]:
        return self.apertures.engine.leaf_caveats

    def limits(self, protocol: Protocol) -> dict[str, Any]:
        return {"technique": protocol.delivery.technique, "mlc": protocol.delivery.mlc}

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        return {"tracks": list(map(asdict, self.apertures.tracks))}, {"voxels": self.apertures.voxels}

    @classmethod
    def restored(cls, stored: StoredTechnique) -> Technique:
        tracks = tuple(Track(**each | {"beam": Beam(**each["beam"])}) for each in stored.data["tracks"])
        return cls(
            Apertures(stored.patient, stored.engine, stored.grid, stored.arrays["voxels"], tracks), stored.fields
        )
