"""What an export holds, and how it would be read, as plain data without the patient's identity."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from rtocl.errors import InputError
from rtocl.evaluation.treatment import Treatment
from rtocl.io.dicom.contours import Roi, StructureSet
from rtocl.io.dicom.course import Course
from rtocl.io.dicom.ct import Series
from rtocl.io.dicom.export import Export, on_slices
from rtocl.io.dicom.ion_plan import IonPlan
from rtocl.io.dicom.load import read_patient
from rtocl.io.dicom.plan_doses import PlanDose
from rtocl.io.dicom.plan_facts import PlanFacts
from rtocl.io.dicom.selection import Selection
from rtocl.io.dicom.stated_doses import prescription_gy
from rtocl.io.dicom.treatments import read_treatment
from rtocl.patient.anatomy import Drawing, bridge_gaps
from rtocl.patient.levels import describe_levels
from rtocl.patient.patient import Patient

_Data = dict[str, Any]


def describe(export: Export, chosen: Selection) -> _Data:
    """An object or a use that would be refused has the reason as `error`."""
    found = export.found
    if not found.by_modality:
        found.need("CT", "patient", "Give the folder or archive that holds the DICOM files.")
    every = [file for files in found.by_modality.values() for file in files]
    return {
        "files": {
            "modalities": {modality: len(files) for modality, files in found.by_modality.items()},
            "patients": len({file.text("PatientID") for file in every}),
            "duplicates": found.duplicates,
            "not_dicom": found.strays,
            "unreadable": found.unreadable,
        },
        "series": [_tried({"name": str(each)}, _series, each) for each in export.series],
        "structure_sets": [_tried({"name": str(each)}, _structures, each) for each in export.structure_sets],
        "plans": [_tried({"name": str(each)}, _plan, each) for each in export.plans],
        "doses": [_tried({"name": str(each)}, _dose, each, chosen) for each in export.doses],
        "planning": _tried({}, _planning, export, chosen),
        "scoring": _tried({}, _scoring, export, chosen),
    }


def _tried(known: _Data, read: Callable[..., _Data], *arguments: object) -> _Data:
    try:
        return known | read(*arguments)
    except InputError as error:
        return known | {"error": str(error)}


def _series(series: Series) -> _Data:
    scan = series.scan
    return {
        "size": scan.image.grid.size,
        "spacing_mm": scan.image.grid.spacing_mm,
        "position": series.first.text("PatientPosition"),
        "encodings": sorted({file.header.file_meta.TransferSyntaxUID.name for file in series.files}),
        "notes": [*scan.notes, *scan.warnings],
    }


def _structures(drawn: StructureSet) -> _Data:
    as_drawn = drawn.structures() if any(roi.rings for roi in drawn.rois) else {}
    structures, _ = bridge_gaps(Drawing(as_drawn, {roi.name: roi.kind for roi in drawn.rois}), {})

    def note(roi: Roi) -> str:
        if roi.fault or roi.name not in structures:
            return f"left out: it {roi.fault or ('has only points or lines' if roi.skipped else 'is empty')}"
        holes = sum(len(part.interiors) for slab in structures[roi.name].slabs for part in slab.outline.geoms)
        counts = Counter({"hole(s)": holes, "contour(s) without area left out": roi.skipped})
        counts["slice(s) interpolated"] = len(structures[roi.name].slabs) - len(as_drawn[roi.name].slabs)
        notes = [f"{count} {what}" for what, count in counts.items() if count]
        return "; ".join([*notes, str(roi.density)] if roi.density else notes)

    volumes = {name: structure.volume_cc for name, structure in structures.items()}
    return {
        "structures": [
            {"name": roi.name, "type": roi.kind, "volume_cc": volumes.get(roi.name), "note": note(roi)}
            for roi in drawn.rois
        ]
    }


def _plan(plan: PlanFacts) -> _Data:
    is_set_up = any(group.sources for group in plan.every_group if group not in plan.groups)
    prescribed = {
        "prescription_gy": prescription_gy(plan),
        "fractions": [group.fractions for group in plan.groups],
        "notes": [
            *([] if plan.is_for_treatment else ["It is for images or for checks, and is no part of the course."]),
            *(["It is marked as rejected."] if plan.is_rejected else []),
            *(["A further fraction group has few MU, and is taken for images."] if is_set_up else []),
        ],
    }
    if not plan.is_ion:
        return {**prescribed, "beams": []}
    beams = IonPlan(plan.file).beams
    return {
        **prescribed,
        "beams": [
            {
                "name": plan.file.shown(beam.name),
                "gantry_deg": beam.field.beam.gantry_deg,
                "couch_deg": beam.field.beam.couch_deg,
                "energies_mev": [layer.energy_mev for layer in beam.field.layers],
                "range_shifter": any(layer.range_shifter for layer in beam.field.layers),
                "spots": beam.field.beamlets,
                "meterset": float(beam.metersets.sum()),
                "unit": beam.unit,
            }
            for beam in beams
        ],
    }


def _dose(dose: PlanDose, chosen: Selection) -> _Data:
    course = Course([dose], [dose], (), chosen)
    notes, image = course.check(needs_course=False), dose.image()
    return {
        "summation_type": dose.kind,
        "dose_type": dose.first.dose_type,
        "course_fractions": course.fractions,
        "size": image.grid.size,
        "spacing_mm": image.grid.spacing_mm,
        "max_gy": float(image.values.max()),
        "notes": notes,
    }


def _named(subject: Patient | Treatment) -> _Data:
    return {
        name: {"from": origin, "volume_cc": subject.structures[name].volume_cc}
        for name, origin in subject.origins.items()
    }


def _levels(patient: Patient) -> list[str]:
    unsettled = dict(getattr(patient.structures, "unsettled", {}))
    doses = [f"'{name}' {each.level}" for name, each in patient.levels.items() if each.dose_gy]
    if len(doses) == len(patient.levels) > 1:
        unsettled.pop("PTV", None)
    notes = [f"{name} is not settled: {why}" for name, why in unsettled.items()]
    return (
        [f"Dose levels by name: {', '.join(doses)}.", *notes]
        if doses and not describe_levels(patient.levels)
        else notes
    )


def _planning(export: Export, chosen: Selection) -> _Data:
    patient, (series, drawn) = read_patient(export, chosen), export.numbers(chosen.series, chosen.structure_set)
    off = 1 - on_slices(export.structure_sets[drawn - 1], export.series[series - 1])
    return {
        "series": series,
        "structure_set": drawn,
        "structures": _named(patient),
        "notes": [
            *patient.notes,
            *_levels(patient),
            *patient.warnings,
            *([f"{off:.0%} of the contours lie off the CT's slices. They keep their own z."] if off > 0.005 else []),
        ],
    }


def _scoring(export: Export, chosen: Selection) -> _Data:
    treatment = read_treatment(export, chosen)
    unsettled = [
        f"{name} is not settled: {why}" for name, why in getattr(treatment.structures, "unsettled", {}).items()
    ]
    doubts = filter(None, [treatment.fraction_doubt])
    notes = [*treatment.notes, *doubts, *unsettled, *treatment.warnings, *treatment.uncovered(treatment.origins)]
    return {
        "structures": _named(treatment),
        "fractions": [treatment.fractions] if treatment.fractions else [],
        "notes": notes,
    }
