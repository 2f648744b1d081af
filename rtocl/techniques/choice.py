"""Which technique a protocol's delivery and an engine mean."""

from rtocl.dose.engine import Engine
from rtocl.dose.matrix import DoseMatrix, Given, OwnEngine
from rtocl.dose.photon.engine import PhotonEngine
from rtocl.dose.proton.engine import ProtonEngine
from rtocl.patient.patient import Patient
from rtocl.protocol.protocol import Protocol
from rtocl.techniques.beamlets import Beamlets, GivenMatrix, LimitedSpots
from rtocl.techniques.clinic.plan import ClinicPlan
from rtocl.techniques.leaves import Leaves
from rtocl.techniques.technique import Technique

# Where a plan's dose comes from.
DoseSource = Engine | DoseMatrix | OwnEngine

TECHNIQUES: dict[str, type[Technique]] = {
    kind.name: kind for kind in (Beamlets, GivenMatrix, LimitedSpots, Leaves, ClinicPlan)
}


def kind_of(source: DoseSource, protocol: Protocol) -> type[Technique]:
    if protocol.delivery.technique == ClinicPlan.name:
        return ClinicPlan
    return Leaves if _has_leaves(source, protocol) else _beamlet_kind(source, protocol)


def make_technique(source: DoseSource, patient: Patient, protocol: Protocol, given: Given = ()) -> Technique:
    """This computes the deposition matrix."""
    if isinstance(source, PhotonEngine) and _has_leaves(source, protocol):
        return Leaves.of(patient, protocol, source, given)
    if isinstance(source, Engine):
        matrix = DoseMatrix.of(patient, protocol.beams, source, given)
    else:
        matrix = source if isinstance(source, DoseMatrix) else source.matrix(patient, protocol.beams)
    return _beamlet_kind(source, protocol)(matrix)


def _has_leaves(source: DoseSource, protocol: Protocol) -> bool:
    return isinstance(source, PhotonEngine) and protocol.delivery.technique != "fluence"


def _beamlet_kind(source: DoseSource, protocol: Protocol) -> type[Beamlets]:
    if isinstance(source, OwnEngine) or (isinstance(source, DoseMatrix) and not source.fields):
        return GivenMatrix
    engine = source.engine if isinstance(source, DoseMatrix) else source
    return LimitedSpots if isinstance(engine, ProtonEngine) and protocol.delivery.limits_spots else Beamlets
