"""A treatment as a baseline plan."""

from dataclasses import replace

from rtocl._api.options import PlanOptions
from rtocl.errors import InputError
from rtocl.evaluation.treatment import Treatment
from rtocl.io.dicom.clinic_beams import clinic_beams
from rtocl.io.dicom.treated import Treated
from rtocl.io.protocol_file import load_protocol
from rtocl.planning import commands
from rtocl.planning.clinical import TOLERANCE_GY, ClinicBeams, clinical_plan
from rtocl.planning.clinical_targets import nearest_protocol
from rtocl.planning.plan import Plan
from rtocl.protocol.protocol import BUILT_IN


def clinical_baseline(treatment: Treatment, options: PlanOptions) -> Plan:
    if options.has_own_matrix or options.robust or options.beams is not None or options.solver != "native":
        raise InputError("With a clinical dose, leave out --robust, --beams, --solver and a matrix of your own.")
    treated, fractions = Treated.of(treatment), treatment.fractions or treatment.assumed_fractions
    wanted = options.protocol or nearest_protocol(list(map(load_protocol, BUILT_IN)), treated.patient, fractions)
    protocol, engine = replace(options, protocol=wanted).setup(treated.modality)
    source = "its plan" if treated.plans else "the dose's type, as there is no plan"
    notes = [f"The clinical dose is of {treated.modality}s, by {source}. The new plan has {engine.modality}s."]
    beams = ClinicBeams()
    if not options.gantry_deg and protocol.delivery.technique != "vmat":
        beams, note = clinic_beams(treated, engine)
        notes.append(note)
    tolerance = TOLERANCE_GY if options.tolerance_gy is None else options.tolerance_gy
    made = clinical_plan(
        treated.patient, treatment, treated.stated, beams, notes, protocol, engine, options.prescription, tolerance
    )
    if not isinstance(options.engine, str):
        return made  # no command can repeat it
    words = replace(options, fractions=treatment.fractions, time_limit_s=None).flags()
    return replace(made, commands=commands.clinical_commands([*treated.patient.read_options, *words]))
