"""Reading the spots of an RT Ion Plan."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pydicom.dataset import Dataset

from rtocl._runtime import size_caps
from rtocl._runtime.arrays import Floats
from rtocl.dose.proton.engine import ProtonEngine, Spots
from rtocl.dose.proton.machine import GENERIC_MACHINE, ProtonMachine, RangeShifter
from rtocl.dose.proton.spots import Layer, ProtonField
from rtocl.errors import InputError, located
from rtocl.io.dicom import unmodelled
from rtocl.io.dicom.control_points import code, final_weight, geometry, number, numbers, points_of
from rtocl.io.dicom.files import DicomFile, decoded
from rtocl.io.dicom.plan_facts import PlanFacts
from rtocl.io.dicom.range_shifters import Inserted, resolve, shifters_by_control_point


@dataclass(frozen=True, eq=False)
class IonBeam:
    """A beam as the file states it. It takes a machine to turn its metersets into `Spots`.

    Attributes:
        metersets: A value for each spot, for one fraction, in `unit`: MU or NP, the number of protons.
        shifters: For each layer, the range shifters in the beam and their distance from the isocentre.
    """

    name: str
    field: ProtonField
    metersets: Floats
    unit: str
    fractions: int
    shifters: tuple[tuple[tuple[Inserted, ...], float], ...]

    def weights(self, machine: ProtonMachine) -> Floats:
        """In 1e9 protons, for the whole course."""
        layers = self.field.layers
        protons = [machine.spot(layer.energy_mev).protons_per_mu if self.unit == "MU" else 1 for layer in layers]
        return self.metersets * np.repeat(protons, [len(layer.spots_mm) for layer in layers]) * self.fractions / 1e9

    def by_shifter(self, machine: ProtonMachine) -> Iterator[tuple[tuple[Inserted, ...], ProtonField, Floats]]:
        """The layers that share their range shifters, each as a field with its weights."""
        layers = self.field.layers
        weights = np.split(self.weights(machine), np.cumsum([len(layer.spots_mm) for layer in layers])[:-1])
        for setting in dict.fromkeys(self.shifters):
            own = [k for k, each in enumerate(self.shifters) if each == setting]
            field = replace(self.field, layers=tuple(layers[k] for k in own), shifter_mm=setting[1])
            yield setting[0], field, np.concatenate([weights[k] for k in own])


@dataclass(frozen=True, eq=False)
class IonPlan:
    file: DicomFile

    @cached_property
    def beams(self) -> list[IonBeam]:
        """The treatment beams of every fraction group."""
        if not (facts := PlanFacts(self.file)).is_ion:
            raise InputError(f"{self.file.name}: this is not an ion plan.")
        unmodelled.refuse_in_plan(self.file)
        beams = facts.read_beams(_beam)
        spots = sum(beam.field.beamlets for beam in beams)
        size_caps.check_limit(
            f"{self.file.name}: the plan", spots, size_caps.BEAMLETS, "spots", "Export its beams apart."
        )
        return beams

    def on(
        self, engine: ProtonEngine, listed: Sequence[RangeShifter], given_mm: Mapping[str, float]
    ) -> tuple[list[Spots], list[str]]:
        """The beams, each with an engine whose machine has its thickness of range shifter; and warnings.

        Args:
            listed: The beam model's range shifters.
            given_mm: The thicknesses that the user knows, by ID.
        """
        layers, name = [layer for beam in self.beams for layer in beam.field.layers], self.file.name
        machine = engine.machine
        lowest, highest = machine.columns[0][[0, -1]]
        if beyond := [layer.energy_mev for layer in layers if not lowest <= layer.energy_mev <= highest]:
            raise InputError(
                f"{name}: it has a layer of {beyond[0]:g} MeV, and the {machine.name} machine has {lowest:g} to "
                f"{highest:g}. Give the plan's own beam model with --machine."
            )
        used = list(dict.fromkeys(each for beam in self.beams for inserted, _ in beam.shifters for each in inserted))
        with located(name):
            slabs, warnings = resolve(used, machine, listed, given_mm)
        if machine == GENERIC_MACHINE and self.file.text("Manufacturer") != "rtocl":
            warnings.append("The generic machine's spot sizes and protons per MU are not this plan's. Give --machine.")
        delivered = []
        for inserted, field, weights in (part for beam in self.beams for part in beam.by_shifter(machine)):
            shifter = machine.shifter
            if inserted:  # several in a row act as one
                shifter = replace(slabs[inserted[0]], water_mm=sum(slabs[each].water_mm for each in inserted))
            delivered.append(Spots(replace(engine, machine=replace(machine, shifter=shifter)), field, weights))
        return delivered, warnings


def _beam(beam: Dataset, meterset: float, fractions: int, position: str) -> IonBeam:
    unmodelled.refuse(unmodelled.in_ion_beam(beam), "Only open proton beams of spots are read.")
    if (unit := code(beam, "PrimaryDosimeterUnit")) not in ("MU", "NP"):
        raise InputError("it lacks the unit of its meterset, MU or NP. Export the finished plan.")
    if meterset < 0 or fractions < 0:
        raise InputError("its meterset or its number of fractions is negative. Export it again.")
    placed = replace(geometry(beam, position), collimator_deg=0.0)
    layers, weights, shifters = [], [], []
    for layer, own, setting in _layers(beam):
        layers.append(layer)
        weights.append(own)
        shifters.append(setting)
    if not layers:
        raise InputError("it has a meterset, but none of its spots has a weight. Export the finished plan.")
    total = float(sum(each.sum() for each in weights))
    if (final := final_weight(beam)) is None:  # the spots' own weights say how they share the meterset
        final = total
    if not abs(total - final) < 1e-3 * final:
        raise InputError(f"its spots' weights add up to {total:g}, but its final weight is {final:g}. Export it again.")
    field = ProtonField(placed, tuple(layers), max(distance_mm for _, distance_mm in shifters))
    return IonBeam(
        decoded(beam.get("BeamName")),
        field,
        np.concatenate(weights) * meterset / final,
        unit,
        fractions,
        tuple(shifters),
    )


def _changes(start: tuple[float, object], end: tuple[float, object]) -> Iterator[str]:
    """From the energy and the range shifters' settings at each end of a layer."""
    if abs(start[0] - end[0]) > 0.01:
        yield f"an energy that changes within a layer (from {start[0]:g} MeV to {end[0]:g})"
    if start[1] != end[1]:
        yield "a range shifter that changes within a layer"


def _layers(beam: Dataset) -> Iterator[tuple[Layer, Floats, tuple[tuple[Inserted, ...], float]]]:
    """Each with the weights of its spots, which are for all paintings together, and with its range shifters."""
    energy, started = 0.0, None
    for point, (inserted, distance_mm) in zip(points_of(beam), shifters_by_control_point(beam), strict=True):
        energy = number(point, "NominalBeamEnergy") or energy  # a control point repeats only what changes
        own, places = numbers(point, "ScanSpotMetersetWeights"), numbers(point, "ScanSpotPositionMap")
        settings = [(each.name, each.setting) for each in inserted]
        if not own.any():
            # The same spots without weight end a layer (PS3.3 C.8.8.25.7), so what differs here changed within it.
            if started and np.array_equal(places, started[0]):
                unmodelled.refuse(_changes(started[1:], (energy, settings)), "Only changes between layers are read.")
            started = None
            continue
        started = places, energy, settings
        if len(places) != 2 * len(own):
            raise InputError(f"a layer has {len(own)} weights for {len(places) / 2:g} spots. Export it again.")
        if not (own.min() >= 0 and np.abs(places).max() < 500):
            raise InputError("a spot has a negative weight, or lies more than 500 mm off the axis. Export it again.")
        if not energy:
            raise InputError("its first layer has no energy. Export the finished plan.")
        if inserted and not distance_mm:
            raise InputError("it gives no position for its range shifter or its snout. Export it with one.")
        yield Layer(energy, bool(inserted), places.reshape(-1, 2)[own > 0]), own[own > 0], (inserted, distance_mm)
