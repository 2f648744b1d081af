"""Recomputing the dose of an imported plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from rtocl._runtime.arguments import AnyPath
from rtocl.dose.calibration import GENERIC_CALIBRATION
from rtocl.dose.photon.engine import PhotonPencilBeam
from rtocl.dose.photon.machine import GENERIC_LINAC
from rtocl.dose.proton.engine import ProtonPencilBeam
from rtocl.dose.proton.machine import GENERIC_MACHINE
from rtocl.dose.settings import BeamSettings
from rtocl.dose.treatment_beam import TreatmentBeam
from rtocl.errors import InputError
from rtocl.evaluation.treatment import Treatment
from rtocl.io.beam_model import read_machine_and_shifters
from rtocl.io.calibration_file import read_calibration
from rtocl.io.dicom.export import Export, choose
from rtocl.io.dicom.files import open_file, scan
from rtocl.io.dicom.ion_plan import IonPlan
from rtocl.io.dicom.load import read_patient
from rtocl.io.dicom.photon_plan import photon_beams
from rtocl.io.dicom.plan_facts import PlanFacts
from rtocl.io.dicom.recomputation import recompute_dose
from rtocl.io.dicom.selection import Selection
from rtocl.io.dicom.write import write_recomputed
from rtocl.io.mlc_file import with_mlc
from rtocl.io.staging import check_files, staged_file
from rtocl.patient.patient import Study


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Recomputed(Treatment):
    """The result of `recompute`."""

    _study: Study
    _plan: PlanFacts

    def save(self, file: AnyPath, *, force: bool = False) -> None:
        """Write an RT Dose that refers to the plan."""
        check_files([Path(file)], force=force)
        with staged_file(Path(file)) as staged:
            write_recomputed(self.dose, self._study, self._plan, staged)


def recompute(
    path: AnyPath,
    ion_plan: AnyPath | int | None = None,
    *,
    structures: Mapping[str, str | Sequence[str]] | None = None,
    series: str | int | None = None,
    structure_set: str | int | None = None,
    grid_mm: float | None = None,
    machine: AnyPath | None = None,
    calibration: AnyPath | None = None,
    ignore: Sequence[str] = (),
    accept: Sequence[str] = (),
    overrides: Sequence[str] = (),
    range_shifters: Mapping[str, float] | None = None,
    dose_scale: float | None = None,
    mlc: AnyPath | None = None,
) -> Recomputed:
    """The dose of an RT Ion Plan, or of an RT Plan of 6 MV photons, on a patient's CT, by the pencil beam.

    Args:
        path: The CT and its structure set, as a folder or a zip archive.
        ion_plan: The plan's file, for photons too. By default the one at `path`; among several, a number or a label.
        structures: For standard names, the structure or structures of the file to use in place of the guess, such as
            `{"GTV": ["GTV-1", "GTV-2"]}`.
        series: Where it is unclear which CT to use: its number in `inspect`, its description or its UID.
        structure_set: Where there are several: its number, file name, label or UID.
        grid_mm: The dose grid's spacing in mm: by default 5, or that which rtocl made the plan with.
        machine: An MCsquare beam model file, in place of the generic proton machine.
        calibration: A table of HU against density or stopping power, or an MCsquare scanner folder.
        ignore: Structures to read as though they were not there.
        accept: Checks that are to warn and not to stop, such as "frame". An error names its check.
        overrides: The density overrides, bolus and supports to apply: each NAME, NAME=STOPPING_POWER, or "all".
        range_shifters: The water-equivalent thickness in mm of each, by its ID, where the plan does not state it.
        dose_scale: A factor on the dose, for a machine whose protons per MU are not the beam model's.
        mlc: A built-in collimator or a file. By default the built-in one that has the plan's leaves.

    Returns:
        A `Treatment`, whose `save(file)` writes an RT Dose.

    Raises:
        InputError: If the plan has something that is not modelled, or the result is far from the dose that it states.

    Example:
        >>> again = rtocl.recompute("patients/lung", "plans/lung/dicom/RP.dcm")
        >>> round(again.metric("GTV", "Dmean"))
        66
    """
    chosen = Selection(structures, series, structure_set, (), ignore, accept, overrides, dose_scale)
    scanner = read_calibration(Path(calibration)) if calibration else GENERIC_CALIBRATION
    with scan(Path(path)) as found:
        export = Export(found)
        if not isinstance(ion_plan, int | None) and Path(ion_plan).is_file():
            plan = PlanFacts(open_file(Path(ion_plan), "RTPLAN"))
        else:
            found.need("RTPLAN", "plan", "Give the plan's file with --rtplan.")
            plan = choose(
                export.plans, None if ion_plan is None else str(ion_plan), export.subject("plans"), "--rtplan"
            )
        settings = BeamSettings(grid_mm=(plan.grid_mm or BeamSettings.grid_mm) if grid_mm is None else grid_mm)
        if mlc if plan.is_ion else machine or range_shifters:
            other = "--mlc" if plan.is_ion else "--machine and --range-shifter"
            raise InputError(f"{plan.file.name} is {'an ion' if plan.is_ion else 'a photon'} plan. Leave out {other}.")
        beams: Sequence[TreatmentBeam]
        if plan.is_ion:
            generic = GENERIC_MACHINE, [each for each in [GENERIC_MACHINE.shifter] if each]
            model, listed = read_machine_and_shifters(Path(machine)) if machine else generic
            protons = ProtonPencilBeam(machine=model, calibration=scanner)
            beams, remarks = IonPlan(plan.file).on(protons, listed, range_shifters or {})
        else:
            linac = with_mlc(GENERIC_LINAC, mlc) if mlc else GENERIC_LINAC
            beams = read = photon_beams(plan, PhotonPencilBeam(machine=linac, calibration=scanner), finds_mlc=not mlc)
            names = " and ".join(dict.fromkeys(beam.mlc.name for beam in read))
            is_own = plan.file.text("Manufacturer") == "rtocl"
            remarks = [] if is_own else [f"The dose is of a generic 6 MV beam with {names} leaves, and no couch."]
        patient = read_patient(export, chosen, plan.file)
    result = recompute_dose(plan, beams, patient, settings.grid_mm, chosen)
    return Recomputed(
        result.dose,
        result.structures,
        result.origins,
        result.fractions,
        (*result.warnings, *remarks),
        notes=result.notes,
        modality=result.modality,
        fraction_doubt=result.fraction_doubt,
        _study=patient.study,
        _plan=plan,
    )
