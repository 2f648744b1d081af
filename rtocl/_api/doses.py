"""Looking into DICOM files, and measuring the doses in them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rtocl import _progress
from rtocl._api.common import AnyPath, optional_path
from rtocl.dose.calibration import within_body
from rtocl.dose.matrix import DoseMatrix, check_size
from rtocl.dose.metrics import STANDARD_METRICS, Metric
from rtocl.dose.proton.engine import ProtonEngine
from rtocl.dose.regions import dose_region
from rtocl.dose.settings import BeamSettings
from rtocl.dose.treatment import Treatment
from rtocl.errors import InputError
from rtocl.io.dicom.export import Export, choose
from rtocl.io.dicom.files import open_file, scan
from rtocl.io.dicom.inspection import describe
from rtocl.io.dicom.ion_plan import IonPlan
from rtocl.io.dicom.load import Selection, read_dose_and_structures, read_patient, read_treatment
from rtocl.io.dicom.write import write_recomputed
from rtocl.io.engines import make_engine
from rtocl.io.staging import check_files, staged_file
from rtocl.patient.patient import Study


def dvh(
    rtstruct: AnyPath, rtdose: AnyPath, *, metrics: Sequence[str] | None = None, doses: Sequence[str | int] = ()
) -> dict[str, dict[str, float]]:
    """Metrics of a dose for each structure of an RT Structure Set, under the file's own names.

    Warns of structures that the dose grid does not cover.

    Args:
        rtdose: An RT Dose file, or a folder or archive with one dose or the doses of a plan's beams.
        doses: As for `load_treatment`.
    """
    wanted = [str(Metric.parse(text)) for text in metrics] if metrics else list(map(str, STANDARD_METRICS))
    whole = read_dose_and_structures(Path(rtstruct), Path(rtdose), doses)
    doubts = list(whole.warnings)

    def measure(name: str) -> dict[str, float]:
        # One structure at a time, because a set may have hundreds and each one's samples take megabytes.
        one = replace(whole)
        doubts.extend(one.uncovered([name]))
        return {metric: one.metric(name, metric) for metric in wanted}

    names = list(whole.structures)
    table = dict(zip(names, _progress.each(measure, names, "Measuring structures"), strict=True))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return table


def load_treatment(
    path: AnyPath,
    *,
    structures: Mapping[str, str | Sequence[str]] | None = None,
    structure_set: str | int | None = None,
    doses: Sequence[str | int] = (),
) -> Treatment:
    """Read an existing dose and its structures from a folder or a zip archive. The CT is not needed.

    Args:
        structures: As for `load_patient`, as is `structure_set`.
        doses: Where there are several, the one to use or those to sum: by number, file name or plan label.
    """
    with scan(Path(path)) as found:
        return read_treatment(Export(found), Selection(structures, None, structure_set, doses))


def inspect(
    path: AnyPath,
    *,
    structures: Mapping[str, str | Sequence[str]] | None = None,
    series: str | int | None = None,
    structure_set: str | int | None = None,
    doses: Sequence[str | int] = (),
) -> dict[str, Any]:
    """What a folder or a zip archive holds, and how `load_patient` and `load_treatment` would read it."""
    with scan(Path(path)) as found:
        return describe(Export(found), Selection(structures, series, structure_set, doses))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Recomputed(Treatment):
    """The result of `recompute`."""

    _study: Study
    _plan_uid: str

    def save(self, file: AnyPath, *, force: bool = False) -> None:
        """Write an RT Dose that refers to the ion plan."""
        check_files([Path(file)], force=force)
        with staged_file(Path(file)) as staged:
            write_recomputed(self.dose, self._study, self._plan_uid, staged)


def recompute(
    path: AnyPath,
    ion_plan: AnyPath | int | None = None,
    *,
    structures: Mapping[str, str | Sequence[str]] | None = None,
    series: str | int | None = None,
    structure_set: str | int | None = None,
    grid_mm: float = 5.0,
    machine: AnyPath | None = None,
    calibration: AnyPath | None = None,
) -> Recomputed:
    """The dose of an RT Ion Plan on a patient's CT, by the pencil beam.

    Args:
        path: The CT and its structure set. The other options are those of `load_patient` and `plan`.
        ion_plan: The plan's file. By default it is the one at `path`; among several there, give a number or a label.
    """
    engine = make_engine("proton", "pencil", optional_path(machine), optional_path(calibration), None)
    assert isinstance(engine, ProtonEngine)
    settings = BeamSettings(grid_mm=grid_mm)
    with scan(Path(path)) as found:
        export = Export(found)
        if not isinstance(ion_plan, int | None) and Path(ion_plan).is_file():
            plan = IonPlan(open_file(Path(ion_plan), "RTPLAN"))
        else:
            plans = list(map(IonPlan, found.need("RTPLAN", "plan", "Give the ion plan's file with --rtplan.")))
            plan = choose(plans, None if ion_plan is None else str(ion_plan), export.subject("plans"), "--rtplan")
        fitted, doubts = plan.on(engine.machine)
        patient = read_patient(export, Selection(structures, series, structure_set), plan.file)
    frames = {plan.file.text("FrameOfReferenceUID"), patient.study.attributes["FrameOfReferenceUID"]} - {""}
    if len(frames) > 1:
        raise InputError(f"{plan.file.name}: the plan and the CT have different frames of reference. Use its own CT.")
    engine, fields = replace(engine, machine=fitted), tuple(beam.field for beam in plan.beams)
    grid, voxels = dose_region(patient, settings.grid_mm)
    check_size(engine, fields, grid, voxels, optimised=False)
    matrix = DoseMatrix(grid, engine.deposit(within_body(patient), fields, grid, voxels), fields, engine)
    dose = matrix.dose(np.concatenate([beam.weights(fitted) for beam in plan.beams]))
    fractions = {beam.fractions for beam in plan.beams}
    return Recomputed(
        dose,
        patient.structures,
        patient.origins,
        fractions.pop() if len(fractions) == 1 else None,
        (*patient.warnings, *doubts),
        _study=patient.study,
        _plan_uid=plan.file.text("SOPInstanceUID"),
    )
