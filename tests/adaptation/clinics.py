"""A made-up clinic: three conformal fields on the small thorax, with the dose of another linac."""

import copy
import shutil

import pydicom
from pydicom import uid

import rtocl
from rtocl.io.dicom.elements import item, reference, save
from tests.helpers import file_of
from tests.io.dicom.test_beams import at, gantry
from tests.techniques.test_clinic import disc, shaped

CENTRE, FRACTIONS = [-62, -12, -20], 30
MODEL = rtocl.load_model("rp-quantec-2010")


def clinics_dose(folder, plan):
    return rtocl.recompute(folder, plan, machine="generic", dose_scale=1.05, grid_mm=6)


def make_clinic(patient, folder):
    shutil.copytree(patient, folder)
    drawn = pydicom.dcmread(file_of(folder, "RTSTRUCT"))
    plan = shaped(at(MLCX=disc(42)) | {"IsocenterPosition": CENTRE}, {})
    (first,), (group,) = plan.BeamSequence, plan.FractionGroupSequence
    for point, share in zip(first.ControlPointSequence, (0, 1), strict=True):
        point.ReferencedDoseReferenceSequence = [
            item(ReferencedDoseReferenceNumber=1, CumulativeDoseReferenceCoefficient=share)
        ]
    plan.BeamSequence, group.ReferencedBeamSequence = [], []
    for number, angle in enumerate((0, 190, 270), start=1):
        (beam := copy.deepcopy(first)).BeamNumber = number
        beam.ControlPointSequence[0].update(gantry(angle))
        plan.BeamSequence.append(beam)
        stated = {"BeamDose": 0.667, "BeamDoseSpecificationPoint": CENTRE}
        group.ReferencedBeamSequence.append(item(ReferencedBeamNumber=number, BeamMeterset=66, **stated))
    target = {"DoseReferenceStructureType": "SITE", "DoseReferenceType": "TARGET", "TargetPrescriptionDose": 60}
    plan.update(
        item(
            **{
                key: drawn[key].value for key in ("PatientID", "PatientName", "StudyInstanceUID", "FrameOfReferenceUID")
            },
            RTPlanLabel="Lung",
            ApprovalStatus="APPROVED",
            ReviewerName="Someone",
            ReviewDate="20200101",
            DigitalSignaturesSequence=[item(Signature=b"signed")],
            ReferencedDoseSequence=[reference(uid.RTDoseStorage, uid.generate_uid())],
            DoseReferenceSequence=[item(DoseReferenceNumber=1, **target)],
        )
    )
    group.NumberOfFractionsPlanned = FRACTIONS
    for place in (plan, plan.BeamSequence[0].ControlPointSequence[0]):
        place.private_block(0x3287, "Varian Medical Systems VISION 3287", create=True).add_new(3, "LO", "checksum")
    save(plan, folder / "RP.dcm")
    clinics_dose(folder, folder / "RP.dcm").save(folder / "RD.dcm")
    return folder


def limit_at(mean_gy):
    return rtocl.RiskLimit(MODEL, float(MODEL.predict({"mld": mean_gy})[0]))
