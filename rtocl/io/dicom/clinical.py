"""What a treatment's folder holds beside its dose: the CT, the modality, and the clinic's beams."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtocl.dose.engine import Engine
from rtocl.dose.proton.engine import ProtonEngine
from rtocl.errors import InputError
from rtocl.evaluation.prescribed import Stated
from rtocl.evaluation.treatment import Treatment
from rtocl.io.dicom.course import Course
from rtocl.io.dicom.export import Export
from rtocl.io.dicom.files import scan
from rtocl.io.dicom.ion_plan import IonPlan
from rtocl.io.dicom.load import read_patient
from rtocl.io.dicom.photon_plan import fixed_beams
from rtocl.io.dicom.plan_facts import PlanFacts
from rtocl.io.dicom.reading import read_options
from rtocl.io.dicom.treatments import structure_set_of
from rtocl.patient.patient import Patient
from rtocl.planning import commands
from rtocl.planning.clinical import ClinicBeams


@dataclass(frozen=True, eq=False)
class Treated:
    """`modality` is that of the plans or, without any, what the dose's type suggests."""

    patient: Patient
    plans: Sequence[PlanFacts]
    stated: Stated | None
    modality: str

    @classmethod
    def of(cls, treatment: Treatment) -> "Treated":
        if treatment.source is None:
            raise InputError(
                "This dose has no folder with a CT. Save it beside one, and read that with load_treatment."
            )
        started, (path, chosen) = time.perf_counter(), treatment.source
        with scan(path) as found:
            course = Course.of(export := Export(found), chosen)
            if len(export.structure_sets) > 1:
                chosen = replace(
                    chosen, structure_set=export.structure_sets.index(structure_set_of(export, course)) + 1
                )
            patient = read_patient(export, chosen, course=course)
            doses = [course.number(dose) for dose in course.doses] if chosen.doses else []
            options = (*read_options(export, chosen), *commands.flags(rtdose=doses, dose_scale=chosen.dose_scale))
            plans = [plan for plan in course.own_plans if plan.is_for_treatment]
            patient = replace(patient, read_seconds=time.perf_counter() - started, read_options=options)
            return cls(patient, plans or course.own_plans, course.stated, course.modality)

    def beams(self, engine: Engine) -> tuple[ClinicBeams, str]:
        """The clinic's, or none; and which they are, in words."""
        if len(self.plans) != 1 or engine.modality != self.modality:
            reason = "no plan for them is there" if len(self.plans) < 2 else "the dose is of several plans"
            return ClinicBeams(), f"The beams are the protocol's, as {reason}."
        (plan,) = self.plans
        try:
            if not isinstance(engine, ProtonEngine):
                return ClinicBeams(fixed_beams(plan.without_images())), "The beams' directions are the clinic's."
            listed = [engine.machine.shifter] if engine.machine.shifter else []
            (machine, parts), *others = IonPlan(plan.file).on(engine.machine, listed, {})[0].items()
        except InputError as error:
            reason = str(error).removeprefix(f"{plan.file.name}: ").partition(". ")[0].rstrip(".")
            return ClinicBeams(), f"The beams are the protocol's, and not the clinic's ({reason})."
        if others:
            beams = dict.fromkeys(beam.field.beam for beam in IonPlan(plan.file).beams)
            return ClinicBeams(list(beams)), "The beams' directions are the clinic's."
        fields, weights = zip(*parts, strict=True)
        return ClinicBeams(fields, np.concatenate(weights), machine), "The beams and their spots are the clinic's."
