"""A treatment as a baseline plan."""

from dataclasses import replace
from pathlib import Path

from rtocl._api.given import GivenOptions
from rtocl._api.options import PlanOptions
from rtocl._api.recomputing import assumed_of_linac, linac_of
from rtocl.dose.engine import Engine
from rtocl.dose.photon.engine import PhotonEngine
from rtocl.dose.proton.engine import ProtonEngine
from rtocl.errors import InputError
from rtocl.evaluation.treatment import Treatment
from rtocl.io.beam_model import read_machine_and_shifters
from rtocl.io.dicom.clinic_beams import clinic_beams
from rtocl.io.dicom.own_beams import own_beams
from rtocl.io.dicom.treated import Treated
from rtocl.io.machine_file import read_energy
from rtocl.io.protocol_file import load_protocol
from rtocl.planning import commands
from rtocl.planning.anchoring import OTHER_DELIVERIES
from rtocl.planning.clinical import TOLERANCE_GY, ClinicBeams, clinical_plan
from rtocl.planning.clinical_targets import nearest_protocol
from rtocl.planning.given import with_earlier
from rtocl.planning.plan import Plan
from rtocl.protocol.protocol import BUILT_IN
from rtocl.techniques.clinic.leaves import LeafBeam
from rtocl.techniques.clinic.plan import ClinicPlan


def clinical_baseline(stated: Treatment, options: PlanOptions, given: GivenOptions) -> Plan:
    if options.has_own_matrix or options.robust or options.beams is not None or options.solver != "native":
        raise InputError("With a clinical dose, leave out --robust, --beams, --solver and a matrix of your own.")
    treatment = stated.in_fractions(options.fractions)
    treated, fractions = Treated.of(treatment), treatment.fractions or treatment.assumed_fractions
    earlier = given.earlier(treated.patient)
    wanted = options.protocol or nearest_protocol(list(map(load_protocol, BUILT_IN)), treated.patient, fractions)
    protocol, engine = replace(options, protocol=wanted).setup(treated.modality)
    if protocol.delivery.technique == "clinic":
        beams, notes = _own_beams(treated, engine, options, fractions)
    else:
        source = "its plan" if treated.plans else "the dose's type, as there is no plan"
        notes = [f"The clinical dose is of {treated.modality}s, by {source}. The new plan has {engine.modality}s."]
        beams = ClinicBeams()
        if not options.gantry_deg and protocol.delivery.technique != "vmat":
            beams, note = clinic_beams(treated, engine)
            notes.append(note)
        beams = replace(beams, can_be_changed=_can_be_changed(treated, options, fractions))
    tolerance = TOLERANCE_GY if options.tolerance_gy is None else options.tolerance_gy
    made = clinical_plan(
        treated.patient, treatment, treated.stated, beams, notes, protocol, engine, options.prescription, tolerance
    )
    made = replace(made, warnings=(*made.warnings, *_of_scale(made, treatment.source[1].dose_scale)))
    made = with_earlier(made, earlier) if earlier else made
    if not isinstance(options.engine, str):
        return made  # no command can repeat it
    words = replace(options, fractions=treatment.fractions, time_limit_s=None).flags()
    return replace(made, commands=commands.clinical_commands([*treated.patient.read_options, *words, *given.flags()]))


def _of_scale(plan: Plan, scale: float | None) -> list[str]:
    """The output factor would hide a scale that the plan's MU do not bear out."""
    technique = plan.case.technique
    if not (scale and isinstance(technique, ClinicPlan)) or plan.modality == "proton":
        return []
    if abs(technique.output_factor / scale - 1) >= abs(technique.output_factor - 1):
        return []
    return [
        f"The plan's MU fit its dose better without --dose-scale {scale:g}. RP.dcm may not give the dose of RD.dcm."
    ]


def _can_be_changed(treated: Treated, options: PlanOptions, fractions: int) -> bool:
    own = PlanOptions(delivery="clinic", machine=options.machine)
    try:
        _own_beams(treated, own.setup(treated.modality)[1], own, fractions)
    except InputError:
        return False
    return True


def _own_beams(treated: Treated, engine: Engine, options: PlanOptions, fractions: int) -> tuple[ClinicBeams, list[str]]:
    """With notes on the machine that they are computed with."""
    plans, shifters = treated.plans, []
    if engine.modality != treated.modality:
        raise InputError(
            f"The clinic's plan is of {treated.modality}s, and --delivery clinic keeps it. Leave out the options of "
            f"{engine.modality}s."
        )
    try:
        if isinstance(engine, PhotonEngine) and len(plans) == 1 and plans[0].linac and not options.machine:
            linac = linac_of(plans[0], None)
            engine = replace(engine, machine=replace(linac, mlc=engine.machine.mlc) if options.mlc else linac)
        if isinstance(engine, ProtonEngine):
            own = [engine.machine.shifter] if engine.machine.shifter else []
            shifters = list(read_machine_and_shifters(Path(options.machine))[1]) if options.machine else own
        energies = [read_energy(options.energy)] if options.energy else []
        beams = own_beams(plans, engine, must_fit=bool(options.mlc), energies=energies, shifters=shifters)
        # Fraction groups are given together or in turn. A plan of one fraction may stand for each of a course.
        counts = [count for count, _ in plans[0].without_images().read_groups(lambda *_: None)]
        if max(counts) > 1 and not max(counts) <= fractions <= sum(counts):
            stated = " + ".join(map(str, counts))
            raise InputError(f"The plan has {stated} fractions, and keeps them. Leave out --fractions {fractions}.")
    except InputError as error:
        raise InputError(
            f"The clinic's own plan cannot be changed. {error} {OTHER_DELIVERIES[treated.modality]}"
        ) from None
    parts = [part for beam in beams if isinstance(beam, LeafBeam) for part in beam.parts]
    notes = assumed_of_linac(parts, engine.machine) if isinstance(engine, PhotonEngine) and not plans[0].linac else []
    notes = [note.replace("The dose is of", "The change of dose is of") for note in notes]
    return ClinicBeams(own=beams, plan_file=treated.plan_file, grid_mm=options.grid_mm), notes
