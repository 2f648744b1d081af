"""What a treatment's folder holds beside its dose: the CT, the plans and the modality."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from rtocl._runtime.flags import flags
from rtocl.errors import InputError
from rtocl.evaluation.prescribed import Stated
from rtocl.evaluation.treatment import Treatment
from rtocl.io.dicom.course import Course
from rtocl.io.dicom.export import Export
from rtocl.io.dicom.files import reading, scan
from rtocl.io.dicom.load import read_patient
from rtocl.io.dicom.plan_facts import PlanFacts
from rtocl.io.dicom.reading import read_options
from rtocl.io.dicom.treatments import structure_set_of
from rtocl.patient.patient import Patient


@dataclass(frozen=True, eq=False)
class Treated:
    """`modality` is that of the plans or, without any, what the dose's type suggests.

    Attributes:
        plan_file: The bytes of the only plan, if there is one.
    """

    patient: Patient
    plans: Sequence[PlanFacts]
    stated: Stated | None
    modality: str
    plan_file: bytes = field(default=b"", repr=False)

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
            options = (*read_options(export, chosen), *flags(doses=doses, dose_scale=chosen.dose_scale))
            plans = [plan for plan in course.own_plans if plan.is_for_treatment]
            patient = replace(patient, read_seconds=time.perf_counter() - started, read_options=options)
            plans, content = plans or course.own_plans, b""
            if len(plans) == 1:
                with reading(plans[0].file.name), plans[0].file.opener() as file:
                    content = file.read()
            return cls(patient, plans, course.stated, course.modality, content)
