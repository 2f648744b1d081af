"""Writing an RT Ion Plan with its spots, or an RT Plan with the photon beams."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from pydicom.dataset import Dataset

from rtocl._runtime.arrays import Floats
from rtocl._version import RESEARCH_NOTICE
from rtocl.dose.photon.control_points import ControlPoints
from rtocl.dose.photon.engine import Fluence
from rtocl.dose.proton.engine import Spots
from rtocl.dose.proton.machine import ProtonMachine
from rtocl.dose.proton.spots import Layer, ProtonField
from rtocl.io.dicom.elements import beam_geometry, decimal, header, item, reference
from rtocl.io.dicom.photon_beams import ideal_beam, moving_beam
from rtocl.io.dicom.plan_facts import GRID_NOTE, LINAC_NOTE, REST_NOTE
from rtocl.io.dicom.radiation import Radiation
from rtocl.io.dicom.texts import fitted
from rtocl.patient.patient import Study
from rtocl.planning.plan import Plan
from rtocl.protocol.protocol import Delivery

_FWHM_PER_SIGMA = 2.3548


def rt_plan(plan: Plan, study: Study, structures: Dataset, radiation: Radiation) -> Dataset:
    protocol, dataset = plan.case.protocol, header(radiation.plan_class, "RTPLAN", study)
    fractions = plan.case.remaining_fractions
    group = item(FractionGroupNumber=1, NumberOfFractionsPlanned=fractions, NumberOfBrachyApplicationSetups=0)
    beams, links = [], []
    for number, (beam, meterset) in enumerate(_beams(plan), start=1):
        beam.update({tag: each for tag, each in _identity(number, protocol.delivery).items() if tag not in beam})
        beams.append(beam)
        links.append(item(ReferencedBeamNumber=number, **({"BeamMeterset": meterset} if meterset else {})))
    group.NumberOfBeams = len(beams)
    if beams:  # neither sequence may be empty
        setattr(dataset, "IonBeamSequence" if radiation.is_ion else "BeamSequence", beams)
        group.ReferencedBeamSequence = links
    if prescribed := _prescribed(plan, structures):
        dataset.DoseReferenceSequence = prescribed
    dataset.update(
        item(
            RTPlanLabel="RESEARCH ONLY",
            RTPlanName=protocol.name,
            RTPlanDescription=" ".join(filter(None, [RESEARCH_NOTICE, rest_note(plan), *_notes(plan), *plan.caveats])),
            RTPlanDate=dataset.InstanceCreationDate,
            RTPlanTime=dataset.InstanceCreationTime,
            PlanIntent="RESEARCH",
            RTPlanGeometry="PATIENT",
            ApprovalStatus="UNAPPROVED",
            OperatorsName="",
            ReferencedStructureSetSequence=[reference(structures.SOPClassUID, structures.SOPInstanceUID)],
            PatientSetupSequence=[item(PatientSetupNumber=1, PatientPosition=plan.case.patient.position)],
            FractionGroupSequence=[group],
        )
    )
    return dataset


def rest_note(plan: Plan) -> str:
    """Empty unless some fractions are given."""
    case = plan.case
    return REST_NOTE.format(case.remaining_fractions, case.protocol.fractions) if case.delivered else ""


def _notes(plan: Plan) -> list[str]:
    """What `recompute` needs to repeat the dose."""
    linacs = [beam.engine.machine_name for beam in plan.beams[:1] if isinstance(beam, ControlPoints)]
    return [
        GRID_NOTE.format(plan.case.protocol.beams.grid_mm),
        *(LINAC_NOTE.format(fitted(own, "LO")) for own in linacs),
    ]


def _beams(plan: Plan) -> Iterator[tuple[Dataset, str | None]]:
    """Each with its MU a fraction, if it has any."""
    protocol = plan.case.protocol
    for beam in plan.beams:
        if isinstance(beam, Spots):
            for layers in _by_shifter(replace(beam, weights=beam.weights / protocol.fractions)):
                written = _ion_beam(beam.field, layers, beam.engine.machine, protocol.delivery)
                yield written, str(written.FinalCumulativeMetersetWeight)
        elif isinstance(beam, ControlPoints):
            yield moving_beam(beam, protocol.fractions), decimal(beam.monitor_units / protocol.fractions)
        elif isinstance(beam, Fluence):
            yield ideal_beam(beam), None


def _prescribed(plan: Plan, structures: Dataset) -> list[Dataset]:
    # By their order, since a name may have been changed to be written.
    rois = dict(zip(plan.structures, structures.StructureSetROISequence, strict=True))
    return [
        item(
            DoseReferenceNumber=number,
            DoseReferenceStructureType="VOLUME",
            DoseReferenceDescription=rois[name].ROIName,
            DoseReferenceType="TARGET",
            ReferencedROINumber=rois[name].ROINumber,
            TargetPrescriptionDose=decimal(dose * plan.case.remaining_share),
        )
        for number, (name, dose) in enumerate(plan.case.protocol.targets.items(), start=1)
    ]


def _identity(number: int, delivery: Delivery) -> Dataset:
    return item(
        BeamNumber=number,
        BeamName=f"Research {number}",
        TreatmentMachineName=delivery.machine_name,
        PrimaryDosimeterUnit="MU",
        BeamType="STATIC",
        TreatmentDeliveryType="TREATMENT",
        ReferencedPatientSetupNumber=1,
        **dict.fromkeys(("NumberOfWedges", "NumberOfCompensators", "NumberOfBoli", "NumberOfBlocks"), 0),
    )


def _by_shifter(spots: Spots) -> list[list[tuple[Layer, Floats]]]:
    """The layers with any weight and their MU. Machines cannot move the shifter in a beam, so that makes a second."""
    beams: dict[bool, list[tuple[Layer, Floats]]] = {}
    for layer, own in spots.layer_units:
        if (units := own.astype(np.float32)).any():
            beams.setdefault(layer.range_shifter, []).append((layer, units))
    return list(beams.values())


def _ion_beam(
    field: ProtonField, layers: Sequence[tuple[Layer, Floats]], machine: ProtonMachine, delivery: Delivery
) -> Dataset:
    points: list[Dataset] = []
    total = 0.0
    for layer, units in layers:
        used = units > 0
        sigma = np.sqrt(machine.spot(layer.energy_mev).variance(np.array([machine.nozzle_mm]))[0, :, 0])
        for weights in (units[used], 0 * units[used]):
            points.append(
                item(
                    ControlPointIndex=len(points),
                    CumulativeMetersetWeight=decimal(total),
                    NominalBeamEnergy=decimal(layer.energy_mev),
                    ScanSpotTuneID=fitted(delivery.tune_id, "SH") or Delivery.tune_id,
                    NumberOfScanSpotPositions=len(weights),
                    ScanSpotPositionMap=layer.spots_mm[used].ravel().tolist(),
                    ScanSpotMetersetWeights=weights.tolist(),
                    ScanningSpotSize=(_FWHM_PER_SIGMA * sigma).tolist(),
                    NumberOfPaintings=1,
                )
            )
            total += float(weights.sum(dtype=float))
    shifter = machine.shifter if layers[0][0].range_shifter else None
    points[0].update(
        item(**beam_geometry(field.beam), SnoutPosition=field.shifter_mm if shifter else machine.nozzle_mm)
    )
    beam = item(
        RadiationType="PROTON",
        ScanMode="MODULATED",
        ModulatedScanModeType="STATIONARY",
        VirtualSourceAxisDistances=list(machine.source_mm),
        SnoutSequence=[item(SnoutID=fitted(delivery.snout_id, "SH") or Delivery.snout_id)],
        NumberOfRangeShifters=int(bool(shifter)),
        NumberOfLateralSpreadingDevices=0,
        NumberOfRangeModulators=0,
        PatientSupportType="TABLE",
        FinalCumulativeMetersetWeight=decimal(total),
        NumberOfControlPoints=len(points),
        IonControlPointSequence=points,
    )
    if shifter:
        name = fitted(delivery.range_shifter_id or shifter.name.encode("ascii", "replace").decode(), "SH") or "RS"
        beam.RangeShifterSequence = [item(RangeShifterNumber=1, RangeShifterID=name, RangeShifterType="BINARY")]
        points[0].RangeShifterSettingsSequence = [
            item(
                ReferencedRangeShifterNumber=1,
                RangeShifterSetting="IN",
                IsocenterToRangeShifterDistance=field.shifter_mm,
                RangeShifterWaterEquivalentThickness=shifter.water_mm,
            )
        ]
    return beam
