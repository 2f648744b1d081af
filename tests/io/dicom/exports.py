"""Exports of a treated patient, made from one known plan and its dose."""

import shutil

import numpy as np
import pydicom
import pytest
from pydicom import uid

from rtocl.io.dicom.elements import item
from tests.helpers import run

RISK = ("risk", "rp-quantec-2010")


class Export:
    def __init__(self, source, folder, whole_gy):
        self.source, self.folder, self.whole_gy = source, folder, whole_gy
        folder.mkdir(parents=True)
        shutil.copy(source / "RS.dcm", folder)

    def _saved(self, dataset, name):
        dataset.SOPInstanceUID = uid.generate_uid()
        dataset.save_as(self.folder / f"{name}.dcm")
        return dataset

    def plan(self, label, fractions, prescription_gy=None, beam_dose_gy=None, groups=()):
        """`groups` are further ones: their fractions, and their MU as a share of the first group's."""
        plan = pydicom.dcmread(self.source / "RP.dcm")
        first = plan.FractionGroupSequence[0]
        plan.RTPlanLabel, first.NumberOfFractionsPlanned = label, fractions
        for link in first.ReferencedBeamSequence:
            link.BeamDose = beam_dose_gy and beam_dose_gy / len(first.ReferencedBeamSequence)
        for number, (count, share) in enumerate(groups, start=2):
            meterset = round(share * sum(link.BeamMeterset for link in first.ReferencedBeamSequence), 3)
            links = [item(ReferencedBeamNumber=1, BeamMeterset=meterset)]
            plan.FractionGroupSequence.append(
                item(FractionGroupNumber=number, NumberOfFractionsPlanned=count, ReferencedBeamSequence=links)
            )
        if prescription_gy:
            plan.DoseReferenceSequence = [
                item(
                    DoseReferenceStructureType="SITE",
                    DoseReferenceType="TARGET",
                    TargetPrescriptionDose=prescription_gy,
                )
            ]
        return self._saved(plan, f"RP-{label}")

    def dose(self, name, share, plans=(), kind="PLAN", dose_type="EFFECTIVE", group=None, **attributes):
        dose = pydicom.dcmread(self.source / "RD.dcm")
        dose.DoseGridScaling = f"{dose.DoseGridScaling * (share or 1):.8e}"
        dose.PixelData = dose.PixelData if share else bytes(len(dose.PixelData))
        dose.DoseSummationType, dose.DoseType = kind, dose_type
        dose.ReferencedRTPlanSequence = [
            item(
                ReferencedSOPClassUID=plan.SOPClassUID,
                ReferencedSOPInstanceUID=plan.SOPInstanceUID,
                ReferencedFractionGroupSequence=[group] if group else [],
            )
            for plan in plans
        ]
        dose.update(attributes)
        return self._saved(dose, name)

    def edit(self, name, change):
        change(dataset := pydicom.dcmread(self.folder / f"{name}.dcm"))
        dataset.save_as(self.folder / f"{name}.dcm")

    def add_ct(self, folder):
        for path in folder.glob("*CT*.dcm"):
            shutil.copy(path, self.folder)
        return self.folder

    def run(self, *options):
        return run(*RISK, self.folder, *options)

    def share(self, *options):
        """Of the known dose, in what the command measures."""
        result = self.run(*options)
        assert result.exit_code == 0, result.stderr
        return pytest.approx(float(result.stdout.partition("Dmean = ")[2].split()[0]) / self.whole_gy, abs=0.004)

    def refusal(self, words, *options):
        result = self.run(*options)
        assert (result.exit_code, words in result.stderr) == (2, True), result.output
        return result


def piece(group=1, beam=None, control_points=None):
    beams = [item(ReferencedBeamNumber=beam)] if beam else []
    if control_points:
        start, stop = control_points
        beams[0].ReferencedControlPointSequence = [
            item(ReferencedStartControlPointIndex=start, ReferencedStopControlPointIndex=stop)
        ]
    return item(ReferencedFractionGroupNumber=group, ReferencedBeamSequence=beams)


def absent(photons=False):
    return item(SOPClassUID=uid.RTPlanStorage if photons else uid.RTIonPlanStorage, SOPInstanceUID=uid.generate_uid())


def prescribed(number, gy, **more):
    usual = {"DoseReferenceStructureType": "SITE", "DoseReferenceType": "TARGET"}
    return item(DoseReferenceNumber=number, TargetPrescriptionDose=gy, **(usual | more))


def heights(dose):
    return dose.ImagePositionPatient[2] + np.array(dose.GridFrameOffsetVector, dtype=float)


def gray(dose):
    return dose.pixel_array * float(dose.DoseGridScaling)


def set_gray(dose, values):
    dose.DoseGridScaling = f"{values.max() / 65000:.6e}"
    dose.PixelData = np.rint(values / float(dose.DoseGridScaling)).astype("<u2").tobytes()


def crop(dose, kept):
    """To some of its frames."""
    values, z = gray(dose)[kept], heights(dose)[kept]
    dose.ImagePositionPatient[2], dose.GridFrameOffsetVector = round(z[0], 3), (z - z[0]).round(3).tolist()
    dose.NumberOfFrames = len(z)
    set_gray(dose, values)
