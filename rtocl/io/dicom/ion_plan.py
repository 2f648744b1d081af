"""Reading the spots of an RT Ion Plan."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pydicom.dataset import Dataset

from rtocl import _limits
from rtocl._arrays import Floats
from rtocl.dose.beams import Beam
from rtocl.dose.proton.machine import GENERIC_MACHINE, ProtonMachine
from rtocl.dose.proton.spots import Layer, ProtonField
from rtocl.errors import InputError, located
from rtocl.io.dicom.files import DicomFile, decoded, reading

_NOT_MODELLED = {
    "NumberOfBlocks": "an aperture",
    "NumberOfCompensators": "a compensator",
    "NumberOfWedges": "a wedge",
    "NumberOfBoli": "a bolus",
    "NumberOfRangeModulators": "a range modulator",
    "IonBeamLimitingDeviceSequence": "a collimator",
}
_UNTURNED = ("TableTopPitchAngle", "TableTopRollAngle", "GantryPitchAngle", "BeamLimitingDeviceAngle")


@dataclass(frozen=True, eq=False)
class IonBeam:
    """`metersets` has a value for each spot, for one fraction, in `unit`: MU or NP, the number of protons."""

    name: str
    field: ProtonField
    metersets: Floats
    unit: str
    fractions: int
    shifter_water_mm: float | None

    def weights(self, machine: ProtonMachine) -> Floats:
        """In 1e9 protons, for the whole course."""
        layers = self.field.layers
        protons = [machine.spot(layer.energy_mev).protons_per_mu if self.unit == "MU" else 1 for layer in layers]
        return self.metersets * np.repeat(protons, [len(layer.spots_mm) for layer in layers]) * self.fractions / 1e9


@dataclass(frozen=True, eq=False)
class IonPlan:
    file: DicomFile

    @property
    def labels(self) -> list[str]:
        return [self.file.name, self.file.text("RTPlanLabel"), self.file.text("SOPInstanceUID")]

    def __str__(self) -> str:
        return f"'{self.labels[1]}' in {self.file.name}"

    @cached_property
    def beams(self) -> list[IonBeam]:
        """The treatment beams of every fraction group."""
        header, beams = self.file.header, []
        with reading(self.file.name), located(self.file.name):
            if "IonBeamSequence" not in header:
                raise InputError("this is not an ion plan. Only scanned protons can be recomputed.")
            by_number = {beam.BeamNumber: beam for beam in header.IonBeamSequence}
            setups = {
                setup.PatientSetupNumber: setup.get("PatientPosition")
                for setup in header.get("PatientSetupSequence") or []
            }
            for group in header.get("FractionGroupSequence") or []:
                for link in group.get("ReferencedBeamSequence") or []:
                    if (beam := by_number[link.ReferencedBeamNumber]).get("TreatmentDeliveryType") in (
                        None,
                        "",
                        "TREATMENT",
                    ):
                        position = setups.get(beam.get("ReferencedPatientSetupNumber")) or next(
                            iter(setups.values()), ""
                        )
                        with located(f"beam {beam.BeamNumber}"):
                            beams.append(
                                _beam(beam, link.get("BeamMeterset"), group.get("NumberOfFractionsPlanned"), position)
                            )
            if not beams:
                raise InputError("it has no treatment beam in a fraction scheme. Export the plan with its fractions.")
        spots = sum(beam.field.beamlets for beam in beams)
        _limits.check_limit(f"{self.file.name}: the plan", spots, _limits.BEAMLETS, "spots", "Export its beams apart.")
        return beams

    def on(self, machine: ProtonMachine) -> tuple[ProtonMachine, list[str]]:
        """The machine with the plan's range shifter, once it can deliver the plan; and doubts."""
        layers, name = [layer for beam in self.beams for layer in beam.field.layers], self.file.name
        lowest, highest = machine.columns[0][[0, -1]]
        if beyond := [layer.energy_mev for layer in layers if not lowest <= layer.energy_mev <= highest]:
            raise InputError(
                f"{name}: it has a layer of {beyond[0]:g} MeV, and the {machine.name} machine has {lowest:g} to "
                f"{highest:g}. Give the plan's own beam model with --machine."
            )
        doubts = []
        if machine == GENERIC_MACHINE and self.file.text("Manufacturer") != "rtocl":
            doubts.append("The generic machine's spot sizes and protons per MU are not this plan's. Give --machine.")
        if any(layer.range_shifter for layer in layers):
            stated = {round(beam.shifter_water_mm, 2) for beam in self.beams if beam.shifter_water_mm}
            if not machine.shifter or len(stated) > 1:
                raise InputError(
                    f"{name}: it needs one range shifter, which the beam model has to describe. Give --machine."
                )
            if stated and abs((water_mm := stated.pop()) - machine.shifter.water_mm) > 0.01:
                doubts.append(
                    f"The plan's range shifter of {water_mm:g} mm replaces the beam model's "
                    f"{machine.shifter.water_mm:g} mm."
                )
                machine = replace(machine, shifter=replace(machine.shifter, water_mm=water_mm))
        return machine, doubts


def _beam(beam: Dataset, meterset: float | None, fractions: int | None, position: str | None) -> IonBeam:
    points = beam.IonControlPointSequence
    first, unit = points[0], beam.get("PrimaryDosimeterUnit")
    refused = [words for keyword, words in _NOT_MODELLED.items() if beam.get(keyword)]
    refused += [f"a {keyword} other than 0" for keyword in _UNTURNED if float(first.get(keyword) or 0) % 360]
    refused += ["a moving gantry"] * any(
        point.get("GantryAngle", first.GantryAngle) != first.GantryAngle for point in points
    )
    refused += ["several range shifters"] * (len(beam.get("RangeShifterSequence") or []) > 1)
    if beam.RadiationType != "PROTON" or not str(beam.ScanMode).startswith("MODULATED"):
        refused.insert(0, f"{beam.RadiationType} in the scan mode {beam.ScanMode}")
    if refused:
        raise InputError(f"it has {refused[0]}, which rtocl does not model. Only open, scanned proton beams are read.")
    if not (meterset and fractions and position and unit in ("MU", "NP")):
        raise InputError("it lacks its meterset, its fractions or the patient's position. Export the finished plan.")

    layers, weights = [], []
    energy, inserted, water_mm, distance_mm = 0.0, False, None, first.get("SnoutPosition")
    for point in points:  # a control point repeats only what changes
        energy = float(point.get("NominalBeamEnergy") or energy)
        for setting in point.get("RangeShifterSettingsSequence") or []:
            inserted = str(setting.RangeShifterSetting).upper() not in ("OUT", "0", "")
            water_mm = setting.get("RangeShifterWaterEquivalentThickness") or water_mm
            distance_mm = setting.get("IsocenterToRangeShifterDistance") or distance_mm
        own = np.atleast_1d(np.array(point.get("ScanSpotMetersetWeights") or 0, dtype=float))
        if own.any():
            spots = np.array(point.ScanSpotPositionMap, dtype=float).reshape(len(own), 2)
            if not (own.min() >= 0 and np.abs(spots).max() < 500):
                raise InputError(
                    "a spot has a negative weight, or lies more than 500 mm off the axis. Export it again."
                )
            layers.append(Layer(energy, inserted, spots[own > 0]))
            weights.append(own[own > 0])
    total, final = sum(each.sum() for each in weights), float(beam.FinalCumulativeMetersetWeight)
    if not abs(total - final) < 1e-3 * final:
        raise InputError(f"its spots' weights add up to {total:g}, but its final weight is {final:g}. Export it again.")
    if not distance_mm and any(layer.range_shifter for layer in layers):
        raise InputError("it gives no position for its range shifter or its snout. Export it with one.")
    x, y, z = map(float, first.IsocenterPosition)
    geometry = Beam(float(first.GantryAngle), (x, y, z), str(position), float(first.get("PatientSupportAngle") or 0))
    field = ProtonField(geometry, tuple(layers), float(distance_mm or 0))
    return IonBeam(
        decoded(beam.get("BeamName")), field, np.concatenate(weights) * meterset / final, unit, int(fractions), water_mm
    )
