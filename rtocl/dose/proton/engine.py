"""From a patient to the deposition matrix of scanned protons."""

from rtocl import _progress
from rtocl.dose.matrix import BeamSettings, DoseMatrix
from rtocl.dose.proton.deposition import deposit
from rtocl.dose.proton.machine import GENERIC_MACHINE, RBE, ProtonMachine
from rtocl.dose.proton.spots import place_spots
from rtocl.dose.regions import aim, dose_region
from rtocl.dose.tracing import GENERIC_CALIBRATION, Calibration, trace
from rtocl.patient.patient import Patient

_CAVEAT = (
    "Analytical pencil beams are reported to overestimate the dose at the centre of a lung target by about 7%. "
    "The couch, breathing, set-up and range errors are not modelled."
)


def proton_pencil_beam(
    patient: Patient,
    settings: BeamSettings,
    *,
    machine: ProtonMachine = GENERIC_MACHINE,
    calibration: Calibration = GENERIC_CALIBRATION,
) -> DoseMatrix:
    _progress.report("Placing spots")
    stopping_power = calibration.apply(patient)
    beams, target = aim(patient, settings)
    fields = []
    for number, beam in enumerate(beams):
        view = beam.view(target, machine.source_mm)
        depth = trace(stopping_power, beam, machine.source_mm, view[:, :2].min(axis=0), view[:, :2].max(axis=0))
        fields.append(
            place_spots(
                beam,
                view,
                depth,
                machine,
                spot_mm=settings.spot_spacing_mm,
                layer_mm=settings.layer_spacing_mm,
                phase=number / len(beams),
            )
        )
    grid, voxels = dose_region(patient, settings.grid_mm)
    return DoseMatrix(
        grid,
        deposit(fields, stopping_power, machine, grid, voxels),
        tuple(fields),
        unit="1e9 protons",
        engine=f"proton pencil beam, {machine.name} machine, {calibration.name} CT calibration, RBE {RBE}",
        caveats=(_CAVEAT,),
    )
