"""What an adapted plan starts from and is compared with: a plan of rtocl's, or a clinic's own dose."""

from dataclasses import dataclass, field

from rtocl._runtime.arrays import Floats
from rtocl.dose.treatment_beam import TreatmentBeam
from rtocl.patient.grid import Image
from rtocl.protocol.goals import Goal


@dataclass(frozen=True, eq=False, kw_only=True)
class Baseline:
    """A dose before any adaptation.

    Attributes:
        beams: Those that give it, if they are known.
        replan: The variables of the case's best plan without any limit. For a plan of rtocl's, that is itself. For a
            clinic's dose it is the plan that mimics it, and None until that is needed.
    """

    dose: Image
    name: str = "Baseline"
    beams: tuple[TreatmentBeam, ...] = ()
    replan: Floats | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class ClinicalBaseline(Baseline):
    """A clinic's own dose. It has `beams` if the clinic's spots are the case's beamlets.

    Attributes:
        notes: What was taken from its plan, and what was assumed.
        tolerance_gy: By how much a goal may be worse than in this dose.
        protocol_goals: They are shown, and not imposed.
        modality: That of this dose. The new plan's may be another.
        dose_type: PHYSICAL or EFFECTIVE, as in an RT Dose.
        gaps: Why it may be less than the dose of the whole course, in a few words each.
        can_be_changed: Whether rtocl can read its plan well enough for the delivery "clinic".
        plan_file: For that delivery, the bytes of the clinic's RT Plan. They name the patient.
    """

    name: str = "Clinical"
    notes: tuple[str, ...]
    tolerance_gy: float
    protocol_goals: tuple[Goal, ...]
    modality: str
    dose_type: str
    gaps: tuple[str, ...] = ()
    can_be_changed: bool = False
    plan_file: bytes = field(default=b"", repr=False)
