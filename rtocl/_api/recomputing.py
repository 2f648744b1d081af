"""Recomputing the dose of an imported plan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from rtocl._runtime.arguments import AnyPath, as_list
from rtocl.dose.calibration import GENERIC_CALIBRATION
from rtocl.dose.photon.control_points import ControlPoints
from rtocl.dose.photon.engine import PhotonPencilBeam
from rtocl.dose.photon.machine import DEFAULT_LINAC, LINACS, PhotonMachine
from rtocl.dose.proton.engine import ProtonPencilBeam
from rtocl.dose.proton.machine import GENERIC_MACHINE
from rtocl.dose.settings import BeamSettings
from rtocl.dose.treatment_beam import TreatmentBeam
from rtocl.errors import InputError
from rtocl.evaluation.agreement import DoseAgreement
from rtocl.evaluation.treatment import Treatment
from rtocl.io.beam_model import read_machine_and_shifters
from rtocl.io.calibration_file import read_calibration
from rtocl.io.dicom.apertures import TWO_LAYERS, UNKNOWN_LEAVES
from rtocl.io.dicom.course import Course
from rtocl.io.dicom.export import Export, choose
from rtocl.io.dicom.files import open_file, scan
from rtocl.io.dicom.ion_plan import IonPlan
from rtocl.io.dicom.load import read_patient
from rtocl.io.dicom.photon_plan import photon_groups
from rtocl.io.dicom.plan_facts import PlanFacts
from rtocl.io.dicom.recomputation import recompute_dose
from rtocl.io.dicom.selection import Selection
from rtocl.io.dicom.write import write_recomputed
from rtocl.io.machine_file import is_linac, load_linac, read_energy
from rtocl.io.mlc_file import with_mlc
from rtocl.io.staging import check_files, staged_file
from rtocl.patient.grid import Image
from rtocl.patient.patient import Study

# To be compared with a clinic's dose, ours is as fine as that, down to this.
_FINEST_MM = 2.5


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Recomputed(Treatment):
    """The result of `recompute`.

    Attributes:
        agreement: With the clinic's dose of this plan, if the folder has it.
    """

    agreement: DoseAgreement | None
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
    energy: str | Sequence[str] | None = None,
) -> Recomputed:
    """The dose of an RT Ion Plan, or of an RT Plan of photons, on a patient's CT, by the pencil beam.

    Args:
        path: The CT and its structure set, as a folder or a zip archive.
        ion_plan: The plan's file, for photons too. By default the one at `path`; among several, a number or a label.
        structures: For standard names, the structure or structures of the file to use in place of the guess, such as
            `{"GTV": ["GTV-1", "GTV-2"]}`.
        series: Where it is unclear which CT to use: its number in `inspect`, its description or its UID.
        structure_set: Where there are several: its number, file name, label or UID.
        grid_mm: The dose grid's spacing in mm: by default that which rtocl made the plan with, that of the folder's
            photon dose down to 2.5, or 5.
        machine: For protons an MCsquare beam model file. For photons a linac: a built-in one, or a TOML file.
        calibration: A table of HU against density or stopping power, or an MCsquare scanner folder.
        ignore: Structures to read as though they were not there.
        accept: Checks that are to warn and not to stop, such as "frame". An error names its check.
        overrides: The density overrides, bolus and supports to apply: each NAME, NAME=STOPPING_POWER, or "all".
        range_shifters: The water-equivalent thickness in mm of each, by its ID, where the plan does not state it.
        dose_scale: A factor on the dose, for a machine whose protons per MU are not the beam model's.
        mlc: A built-in collimator or a file. By default the linac's or a built-in one, or else the plan's geometry.
        energy: Such as "6FFF" or "6X": what a beam of that many MV is, if the plan does not state its fluence mode.

    Returns:
        A `Treatment`, whose `save(file)` writes an RT Dose. Its `agreement` with the folder's dose has
        `gamma_percent()`, `output_factor` and `means_gy`.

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
        if (mlc or energy) if plan.is_ion else range_shifters:
            other = "--mlc and --energy" if plan.is_ion else "--range-shifter"
            raise InputError(f"{plan.file.name} is {'an ion' if plan.is_ion else 'a photon'} plan. Leave out {other}.")
        if machine and is_linac(machine) == plan.is_ion:
            wanted = "an ion plan. Give an MCsquare beam model" if plan.is_ion else "a photon plan. Give a linac"
            raise InputError(f"{plan.file.name} is {wanted} as --machine.")
        clinical, of_clinical = _clinical_dose(export, plan)
        if grid_mm is None:
            finest = None if clinical is None or plan.is_ion else max(min(clinical.grid.spacing_mm), _FINEST_MM)
            grid_mm = plan.grid_mm or min(finest or BeamSettings.grid_mm, BeamSettings.grid_mm)
        settings = BeamSettings(grid_mm=grid_mm)
        groups: Sequence[tuple[int, Sequence[TreatmentBeam]]]
        if plan.is_ion:
            generic = GENERIC_MACHINE, [each for each in [GENERIC_MACHINE.shifter] if each]
            model, listed = read_machine_and_shifters(Path(machine)) if machine else generic
            protons = ProtonPencilBeam(machine=model, calibration=scanner)
            spots, remarks = IonPlan(plan.file).on(protons, listed, range_shifters or {})
            groups = [(0, spots)]
        else:
            linac = linac_of(plan, machine)
            photons = PhotonPencilBeam(machine=with_mlc(linac, mlc) if mlc else linac, calibration=scanner)
            energies = [read_energy(each) for each in as_list(energy or ())]
            groups = read = photon_groups(plan, photons, must_fit=bool(mlc), energies=energies)
            remarks = [] if plan.linac else assumed_of_linac([beam for _, own in read for beam in own], photons.machine)
        patient = read_patient(export, chosen, plan.file)
    result = recompute_dose(plan, groups, patient, settings.grid_mm, chosen)
    return Recomputed(
        result.dose,
        result.structures,
        result.origins,
        result.fractions,
        (*result.warnings, *remarks, *of_clinical),
        notes=result.notes,
        modality=result.modality,
        fraction_doubt=result.fraction_doubt,
        agreement=DoseAgreement(clinical, result.dose, result.structures) if clinical else None,
        _study=patient.study,
        _plan=plan,
    )


def linac_of(plan: PlanFacts, given: AnyPath | None) -> PhotonMachine:
    if given:
        return load_linac(given)
    if plan.linac and plan.linac not in LINACS:
        raise InputError(f"{plan.file.name} was planned for the linac '{plan.linac}'. Give its file with --machine.")
    return LINACS[plan.linac] if plan.linac else DEFAULT_LINAC


def assumed_of_linac(beams: Sequence[ControlPoints], linac: PhotonMachine) -> list[str]:
    """Of the machine that a clinic's plan is computed with."""
    energies, leaves = (
        " and ".join(dict.fromkeys(own)) for own in zip(*((b.engine.energy, b.mlc.name) for b in beams), strict=True)
    )
    typical = " That linac is a typical one: rtocl commission makes your own." if linac.name in LINACS else ""
    remarks = [f"The dose is of {energies} on the {linac.name} linac, with {leaves} leaves and no couch.{typical}"]
    for mlc in dict.fromkeys(beam.mlc for beam in beams if beam.mlc.name in (UNKNOWN_LEAVES.name, TWO_LAYERS.name)):
        remarks.append(
            f"The leaves are taken to transmit {mlc.transmission:.1%}, with a DLG of {mlc.dlg_mm:g} mm. --mlc FILE "
            "gives your own values."
        )
    if linac.name in LINACS and any(beam.layers_mm is not None for beam in beams):
        remarks.append("A machine with two layers of leaves has a beam and a calibration unlike that linac's.")
    if linac.name not in LINACS and any(beam.mlc != linac.mlc and len(beam.mlc.leaf_widths_mm) > 1 for beam in beams):
        remarks.append(
            f"The plan's leaves are not the linac's {linac.mlc.name}. Check that it was made for this linac."
        )
    if any(beam.wedge and beam.wedge.kind == "motorised" for beam in beams):
        remarks.append("The motorised wedge has the linac's wedge_factor, which no scan has fixed. Check it.")
    return remarks


def _clinical_dose(export: Export, plan: PlanFacts) -> tuple[Image | None, list[str]]:
    """The folder's dose of this plan, or a warning. Recomputing does not need it, so a fault is no stop."""
    try:
        own = [dose for dose in export.doses if dose.is_whole and [each.uid for each in dose.plans] == [plan.uid]]
        if not own:
            return None, []
        (course := Course(own[:1], export.doses, export.plans, Selection())).check(needs_course=False)
    except InputError:
        return None, ["The folder's dose could not be read, and is not compared. rtocl inspect says why."]
    if not course.image.values.any():
        return None, []
    lacks_rbe = plan.is_ion and course.dose_type == "PHYSICAL"
    return course.image, ["The clinic's dose is physical, and ours includes an RBE of 1.1."] if lacks_rbe else []
