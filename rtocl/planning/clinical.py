"""A clinic's own dose as the baseline. The goals are its own values, and the objective is closeness to it."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rtocl._runtime import progress
from rtocl.dose.beams import Beam
from rtocl.dose.engine import Engine
from rtocl.dose.matrix import Given
from rtocl.dose.proton.engine import Spots
from rtocl.errors import InputError
from rtocl.evaluation.evaluator import Evaluator
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.evaluation.phases import CourseDose
from rtocl.evaluation.prescribed import Stated
from rtocl.evaluation.treatment import Treatment
from rtocl.patient.grid import Image
from rtocl.patient.names import quoted
from rtocl.patient.patient import Patient
from rtocl.planning.anchoring import anchored_case
from rtocl.planning.baseline import ClinicalBaseline
from rtocl.planning.clinical_goals import clinical_goals
from rtocl.planning.clinical_targets import prescription_of, tailored_to_dose, undrawn_targets, with_treated_margins
from rtocl.planning.from_protocol import make_case
from rtocl.planning.organs import organs_and_helpers
from rtocl.planning.plan import Plan
from rtocl.planning.workspace import Workspace
from rtocl.protocol.prescription import Prescription, with_level_ptvs
from rtocl.protocol.protocol import Protocol
from rtocl.techniques.clinic.changes import OwnBeam

TOLERANCE_GY = 0.5


@dataclass(frozen=True, eq=False)
class ClinicBeams:
    """What a new plan takes from the clinic's: the directions of its beams, or its spots, or nothing.

    Attributes:
        own: For the delivery "clinic", the beams themselves. `plan_file` and `grid_mm` are then the bytes of their
            file, and the user's spacing for the engine.
        can_be_changed: Whether that delivery could read them.
    """

    directions: Sequence[Beam] = ()
    spots: Sequence[Spots] = ()
    own: Sequence[OwnBeam] = ()
    plan_file: bytes = b""
    grid_mm: float | None = None
    can_be_changed: bool = False


def is_clinical(baseline: str) -> bool:
    if baseline.lower() not in ("protocol", "clinical"):
        raise InputError(f"There is no baseline '{baseline}'. Use protocol or clinical.")
    return baseline.lower() == "clinical"


def clinical_plan(
    patient: Patient,
    treatment: Treatment,
    stated: Stated | None,
    beams: ClinicBeams,
    notes: Sequence[str],
    protocol: Protocol,
    engine: Engine,
    prescription: Prescription | None,
    tolerance_gy: float,
) -> Plan:
    """The clinical dose as a plan, with all that is needed to adapt it. Nothing is optimised yet."""
    if not 0.05 <= tolerance_gy <= 10:
        raise InputError(f"A tolerance of {tolerance_gy:g} Gy is not usable. Give 0.05 to 10 Gy.")
    started, dose, origin = time.perf_counter(), treatment.dose, "as given"
    if prescription is None:
        prescription, origin = prescription_of(with_level_ptvs(patient, protocol.ctv_margin_mm), dose, stated)
    protocol, of_margins = with_treated_margins(protocol, patient, dose, prescription)
    protocol, patient = tailored_to_dose(
        protocol, patient, dose, prescription, treatment.fractions or treatment.assumed_fractions
    )
    evaluator = Evaluator(patient.structures, dose.grid, protocol.fractions)
    organs, helpers = organs_and_helpers(patient, protocol.structures, dose)
    goals, warnings = clinical_goals(patient, organs, evaluator, dose, tolerance_gy)
    notes = (
        *(note for note in treatment.notes if note not in patient.notes),
        f"The prescription is {origin}.",
        *notes,
        *(
            [f"The course has {phases}. The new plan has equal ones."]
            if (phases := CourseDose.of(dose).describe_phases()) and not beams.own
            else []
        ),
        f"The goals are the clinical dose's own values, each within {tolerance_gy:g} Gy. "
        + (f"Those of the protocol {protocol.name} are shown, and not imposed." if protocol.goals else ""),
        *(
            [f"No organs, and so without goals: {quoted(helpers)}. For an organ, give --structure NEW=NAME."]
            if helpers
            else []
        ),
    )
    for note in (protocol.describe(), *notes):
        progress.remark(note.strip())
    if not treatment.fractions:
        warnings.append(
            f"The files give no number of fractions, so {protocol.fractions} are assumed. Give --fractions N."
        )
    warnings += filter(None, [treatment.fraction_doubt])
    own = replace(protocol, goals=goals, soft_goals=(), robustness=(), covered={}, terms=())
    if angles := [each.gantry_deg % 360 for each in (*beams.directions, *(own.field.beam for own in beams.spots))]:
        own = replace(own, beams=replace(own.beams, gantry_deg=tuple(dict.fromkeys(angles))))
    given: Given = [each.field for each in beams.spots] or beams.directions
    if beams.own:
        case, start, avoided = anchored_case(patient, own, beams.own, dose, beams.grid_mm)
        workspace, first = Workspace(case), case.technique.beams(start)
        workspace.evaluator.share_samples(evaluator)
    else:
        case, avoided = make_case(patient, own, beams.spots[0].engine if beams.spots else engine, False, given)
        workspace, start = Workspace(case := replace(case, mimicked=dose)), None
        first = _scaled(beams.spots, workspace, evaluator, dose) if beams.spots else ()
    baseline = ClinicalBaseline(
        dose=dose,
        beams=first,
        replan=start,
        can_be_changed=beams.can_be_changed,
        plan_file=beams.plan_file,
        notes=tuple(map(str.strip, notes)),
        tolerance_gy=tolerance_gy,
        protocol_goals=(*protocol.goals, *protocol.soft_goals),
        modality=treatment.modality,
        dose_type=treatment.dose_type,
        gaps=treatment.gaps,
    )
    warnings = [
        *case.patient.warnings,
        *treatment.warnings,
        *of_margins,
        *warnings,
        *undrawn_targets(patient, protocol, dose),
        *avoided,
    ]
    return Plan(
        case=case,
        workspace=workspace,
        variables=None,
        baseline=baseline,
        objective=0.0,
        gap=0.0,
        solver="native",
        seconds={"read": patient.read_seconds, "dose": time.perf_counter() - started, "optimise": 0.0},
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _scaled(spots: Sequence[Spots], workspace: Workspace, evaluator: Evaluator, dose: Image) -> tuple[Spots, ...]:
    """To the clinic's mean dose in the main target, since its MU are not those of our beam model."""
    mean = Feature(workspace.case.coverage.structure, Metric("Dmean"))
    ours = workspace.evaluator.measure(mean, workspace.matrix.dose(workspace.case.technique.start_from(spots)))
    theirs = evaluator.measure(mean, dose)
    return tuple(replace(each, weights=each.weights * theirs / max(ours, 1e-9)) for each in spots)
