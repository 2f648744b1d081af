"""Anchoring rtocl's engine to a clinic's dose, so that the clinic's own plan can be changed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy
from scipy import ndimage

from rtocl._runtime import progress, size_caps
from rtocl._runtime.arrays import Ints
from rtocl.dose.calibration import within_body
from rtocl.dose.matrix import VOXEL_BYTES
from rtocl.dose.overrides import with_overrides
from rtocl.dose.photon.changing import sharing_views
from rtocl.dose.photon.control_points import views_of
from rtocl.dose.products import multiply
from rtocl.dose.regions import dose_region
from rtocl.errors import InputError
from rtocl.evaluation.agreement import DoseAgreement
from rtocl.evaluation.phases import high_dose_gy
from rtocl.patient.acceptance import ask
from rtocl.patient.grid import Grid, Image, resample
from rtocl.patient.patient import Patient
from rtocl.planning.case import Case
from rtocl.protocol.protocol import Protocol
from rtocl.techniques.clinic.changes import OwnBeam, Region
from rtocl.techniques.clinic.leaves import LeafBeam
from rtocl.techniques.clinic.plan import ClinicPlan, change_of_dose
from rtocl.techniques.clinic.spots import SpotBeam

OTHER_DELIVERIES = {
    "photon": "For a new plan with rtocl's beams, give --delivery fluence, imrt or vmat.",
    "proton": "For a new plan with rtocl's dose, leave out --delivery.",
}
# A change is trusted if our dose passes the gamma test in this many %, after an output factor within this range. The
# MU of protons differ too much between machines for any range.
_LEAST_GAMMA_PERCENT, _FACTORS = 90.0, (0.85, 1.15)
# The range of protons is fitted within these factors on the stopping power. A smaller change than the last is none.
_DENSITIES, _LEAST_DENSITY_CHANGE = (0.94, 1.06), 0.004
# No change is computed where the clinic's dose is below this share of its high dose.
_FAINT = 0.01
# The engine's grid is the coarsest of these that gives the targets so many voxels, unless the time of a dose, which
# follows the voxels times the views or the entries of the spots' matrix, would then pass this.
_SPACINGS_MM, _TARGET_VOXELS, _MOST_ENTRIES = (5.0, 4.0, 3.0, 2.5), 2000, 3e7


def anchored_case(
    patient: Patient, protocol: Protocol, own: Sequence[OwnBeam], dose: Image, grid_mm: float | None
) -> tuple[Case, np.ndarray, list[str]]:
    """With the variables of the clinic's plan, and warnings."""
    remedy = "Export it on a coarser grid."
    size_caps.check_memory(f"A dose of {dose.grid.voxels:,} voxels", VOXEL_BYTES * dose.grid.voxels, remedy)
    patient = with_overrides(patient, own[0].engine.calibration)
    grid, voxels = _region(patient, dose, grid_mm) if grid_mm else _fitting_region(patient, dose, own)
    spots = [each for each in own if isinstance(each, SpotBeam)]
    density = _fitted_density(patient, dose, spots) if spots else 1.0
    own = [each.in_denser_tissue(density) for each in spots] or own
    progress.report("Computing dose")
    computed = change_of_dose(own, Region(within_body(patient), grid, voxels))
    ours = Image(grid, np.zeros(grid.shape))
    ours.values.flat[voxels] = computed.dose([0 * each.bounds[0] for each in own], np.arange(len(voxels))).clip(0)
    factor, gamma_percent, warnings = _checked(DoseAgreement(dose, ours, patient.structures), patient, own)
    has_dose = Image(dose.grid, ((dose.values > 0) & (resample(ours, dose.grid, 0) > 0)).astype(np.uint8))
    technique = ClinicPlan(patient, tuple(own), grid, voxels, has_dose, factor, gamma_percent, density, computed)
    start = technique.start_from(())
    anchor = Image(dose.grid, dose.values - multiply(technique.linear.values, start).reshape(dose.grid.shape))
    protocol = replace(protocol, beams=replace(protocol.beams, grid_mm=grid.spacing_mm[0]))
    return Case(patient, protocol, technique, mimicked=dose, fixed_dose=anchor), start, warnings


def describe_agreement(technique: ClinicPlan) -> str:
    density = "" if technique.density_factor == 1 else f" and one of {technique.density_factor:g} on the stopping power"
    return (
        f"rtocl's engine repeats the clinic's dose in {technique.gamma_percent:.1f}% of the points (gamma 3%/3 mm), "
        f"after an output factor of {technique.output_factor:.3f}{density}. It computes only the change."
    )


def _region(patient: Patient, dose: Image, spacing_mm: float) -> tuple[Grid, Ints]:
    grid, voxels = dose_region(patient, spacing_mm)
    is_reached = resample(dose, grid, 0) > _FAINT * high_dose_gy(dose.values)
    return grid, voxels[ndimage.maximum_filter(is_reached, 3).ravel()[voxels]]


def _fitting_region(patient: Patient, dose: Image, own: Sequence[OwnBeam]) -> tuple[Grid, Ints]:
    grid, voxels = coarsest = _region(patient, dose, spacing_mm := _SPACINGS_MM[0])
    if parts := [part for each in own if isinstance(each, LeafBeam) for part in each.parts]:
        angles = (np.concatenate([parts[k].gantry_deg for k in group]) for group in sharing_views(parts))
        entries = float(len(voxels) * sum(len(views_of(each)[0]) for each in angles))
    else:
        entries = own[0].engine.entries([field for each in own for field in each.fields], grid, voxels)
    for finer_mm in _SPACINGS_MM[1:]:
        is_enough = 1000 * patient.treated.volume_cc >= _TARGET_VOXELS * spacing_mm**3
        if is_enough or entries * (_SPACINGS_MM[0] / finer_mm) ** 3 > _MOST_ENTRIES:
            break
        spacing_mm = finer_mm
    return coarsest if spacing_mm == _SPACINGS_MM[0] else _region(patient, dose, spacing_mm)


def _fitted_density(patient: Patient, dose: Image, beams: Sequence[SpotBeam]) -> float:
    """The factor on the stopping power that gives our protons the clinic's range, in the least squares.

    Two CT calibrations differ by some % (Paganetti, Phys Med Biol 57, 2012). No output factor mends the mm that this
    makes at the end of the range.
    """
    progress.report("Fitting the range")
    (grid, voxels), ct = _region(patient, dose, _SPACINGS_MM[0]), within_body(patient)
    theirs, parts = resample(dose, grid, 0).ravel()[voxels], [part for each in beams for part in each.parts]
    is_deep = ndimage.minimum_filter(patient.structure("Body").mask(grid), 3).ravel()[voxels]

    def misfit(density: float) -> float:
        ours = np.sum([each.dose(ct, grid, voxels, density) for each in parts], axis=0) * is_deep
        return -float(ours @ theirs / max(np.linalg.norm(ours), 1e-12))

    with progress.listening(lambda *_: None):
        found = scipy.optimize.minimize_scalar(misfit, bounds=_DENSITIES, options={"xatol": _LEAST_DENSITY_CHANGE}).x
    return 1.0 if abs(found - 1) < _LEAST_DENSITY_CHANGE else round(float(found), 3)


def _checked(agreement: DoseAgreement, patient: Patient, own: Sequence[OwnBeam]) -> tuple[float, float, list[str]]:
    """The output factor, the pass rate after it, and warnings."""
    modality, factor, warnings = own[0].engine.modality, agreement.output_factor, []
    others = OTHER_DELIVERIES[modality]
    if not factor > 0:
        raise InputError(f"The plan's beams miss the clinic's dose. Check that it is this plan's. {others}")
    progress.report("Comparing the doses")
    if (gamma_percent := agreement.gamma_percent(factor)) < _LEAST_GAMMA_PERCENT:
        finding = (
            f"rtocl's engine repeats the clinic's dose too poorly to trust a change: after an output factor of "
            f"{factor:.3f}, {gamma_percent:.1f}% of the points pass at 3%/3 mm, and "
            f"{_LEAST_GAMMA_PERCENT:g}% are needed."
        )
        remedy = "Check that the dose is this plan's, and give your own --machine and --calibration, or a finer --grid."
        warnings.append(ask("agreement", patient.accepted, finding, f"{remedy} {others}"))
    elif modality == "photon" and not _FACTORS[0] <= factor <= _FACTORS[1]:
        finding = (
            f"The clinic's dose is {factor:.2f} times what rtocl's engine computes for the plan's MU and fractions."
        )
        remedy = "Check that the dose is of this plan's whole course, and give your own linac with --machine."
        warnings.append(ask("agreement", patient.accepted, finding, f"{remedy} {others}"))
    return factor, gamma_percent, warnings
