"""Which of a clinic's beams a new plan can take over."""

from rtocl.dose.engine import Engine
from rtocl.dose.proton.engine import ProtonEngine
from rtocl.errors import InputError
from rtocl.io.dicom.ion_plan import IonPlan
from rtocl.io.dicom.photon_plan import fixed_beams
from rtocl.io.dicom.treated import Treated
from rtocl.planning.clinical import ClinicBeams

_DIRECTIONS = "The beams' directions are the clinic's."


def clinic_beams(treated: Treated, engine: Engine) -> tuple[ClinicBeams, str]:
    """The clinic's, or none; and which they are, in words."""
    if len(treated.plans) != 1 or engine.modality != treated.modality:
        reason = "no plan for them is there" if len(treated.plans) < 2 else "the dose is of several plans"
        return ClinicBeams(), f"The beams are the protocol's, as {reason}."
    (plan,) = treated.plans
    try:
        if not isinstance(engine, ProtonEngine):
            return ClinicBeams(directions=fixed_beams(plan.without_images())), _DIRECTIONS
        spots, _ = IonPlan(plan.file).on(engine, [engine.machine.shifter] if engine.machine.shifter else [], {})
    except InputError as error:
        reason = str(error).removeprefix(f"{plan.file.name}: ").partition(". ")[0].rstrip(".")
        return ClinicBeams(), f"The beams are the protocol's, and not the clinic's ({reason})."
    if len({each.engine.machine for each in spots}) > 1:  # a matrix has one range shifter
        return ClinicBeams(directions=list(dict.fromkeys(each.field.beam for each in spots))), _DIRECTIONS
    return ClinicBeams(spots=spots), "The beams and their spots are the clinic's."
