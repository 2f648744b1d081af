"""The clinic's own RT Plan with an adapted plan's changes, as a new and unapproved object."""

import io
import re
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np
import pydicom
from pydicom import uid
from pydicom.dataset import Dataset
from scipy import sparse

from rtocl._runtime.arrays import Floats
from rtocl._version import RESEARCH_NOTICE
from rtocl.io.dicom.control_points import code, number, numbers, points_of
from rtocl.io.dicom.elements import decimal, reference
from rtocl.io.dicom.files import decoded, reading, with_syntax
from rtocl.io.dicom.fluence_mode import private_mode_tags
from rtocl.io.dicom.plans import rest_note
from rtocl.io.dicom.revised_beams import revise_beam
from rtocl.planning.plan import Plan
from rtocl.techniques.clinic.changes import BeamChange
from rtocl.techniques.clinic.plan import ClinicPlan

# They vouch for the old content, or describe it.
_OUTDATED = (
    *("ReviewDate", "ReviewTime", "ReviewerName", "ReferencedDoseSequence", "DigitalSignaturesSequence"),
    *("MACParametersSequence", "ReferencedDigitalSignatureSequence", "ReferencedSOPInstanceMACSequence"),
    *("SOPAuthorizationDateTime", "SOPAuthorizationComment", "AuthorizationEquipmentCertificationNumber"),
    "SOPInstanceStatus",
)
# Any private element may be a checksum. The blocks of these creators are known to describe the machine or the archive.
_HARMLESS_CREATORS = re.compile(r"CTP|IMPAC|IBA|RAYSEARCHLABS 1\.0")
_DOSES_OF_THE_COURSE = (
    *("TargetMinimumDose", "TargetPrescriptionDose", "TargetMaximumDose", "DeliveryWarningDose", "DeliveryMaximumDose"),
    *("OrganAtRiskFullVolumeDose", "OrganAtRiskLimitDose", "OrganAtRiskMaximumDose"),
)
_TARGET_POINTS, _LONGEST_TEXT = 2000, 1024
# Where a beam gives less than this share of its dose to the target, the ratio of its doses says little.
_FAINT = 0.01


def write_revised_plan(plan: Plan, path: Path) -> str:
    """The result is its UID."""
    technique, clinical = plan.case.technique, plan.clinical
    assert isinstance(technique, ClinicPlan)
    assert clinical
    with reading("The clinic's plan"):
        dataset = with_syntax(pydicom.dcmread(io.BytesIO(clinical.plan_file), force=True))
        if plan.variables is not None:
            _revise(dataset, _DoseRatios(plan, technique, dataset), technique.changes(plan.variables))
        _keep_the_rest(dataset, plan)
        _forget(dataset)
        _rename(dataset, plan)
        dataset.save_as(path, enforce_file_format=True)
    return str(dataset.SOPInstanceUID)


class _DoseRatios:
    """Each beam's new dose over its old one, by rtocl's engine: at the plan's points, and in the main target."""

    def __init__(self, plan: Plan, technique: ClinicPlan, dataset: Dataset) -> None:
        self.references = list(dataset.get("DoseReferenceSequence") or [])
        points = [numbers(each, "DoseReferencePointCoordinates") for each in self.references]
        points += [numbers(link, "BeamDoseSpecificationPoint") for link in _links(dataset)]
        self._points = list(dict.fromkeys(tuple(each) for each in points if len(each) == 3))
        probe, shares = plan.evaluator.sampler(plan.case.coverage.structure).cells
        some = np.arange(0, len(shares), len(shares) // _TARGET_POINTS + 1)
        target = sparse.csr_array(shares[None, some] / shares[some].sum()) @ technique.reader(probe[some].places_mm)
        reader = sparse.csr_array(sparse.vstack([target, technique.reader(np.reshape(self._points, (-1, 3)))]))
        self._before, self._after = (technique.beam_doses(x, reader) for x in (0 * plan.weights, plan.weights))

    def at(self, beam: int, point: Floats, otherwise: float) -> float:
        """Without a point, in the target."""
        column = self._points.index(tuple(point)) + 1 if len(point) == 3 else 0
        before = self._before[beam, column]
        return float(self._after[beam, column] / before) if before > _FAINT * self._before[beam, 0] > 0 else otherwise

    def of_reference(self, beam: int, keyword: str, wanted: object, otherwise: float) -> float:
        """For the dose reference that has this value. Of an organ without a point, nothing is known."""
        own = next((each for each in self.references if wanted is not None and each.get(keyword) == wanted), Dataset())
        point = numbers(own, "DoseReferencePointCoordinates")
        is_organ = code(own, "DoseReferenceType") == "ORGAN_AT_RISK"
        return otherwise if is_organ and len(point) != 3 else self.at(beam, point, otherwise)


def _links(dataset: Dataset) -> list[Dataset]:
    groups = dataset.get("FractionGroupSequence") or []
    return [link for group in groups for link in group.get("ReferencedBeamSequence") or []]


def _revise(dataset: Dataset, ratios: _DoseRatios, changes: list[BeamChange]) -> None:
    beams = {int(each.BeamNumber): each for each in dataset.get("IonBeamSequence") or dataset.BeamSequence}
    for k, change in enumerate(changes):
        factors, of_units = revise_beam(beam := beams[change.number], change), change.units[1] / change.units[0]
        of_dose = 1.0
        for link in (each for each in _links(dataset) if each.ReferencedBeamNumber == change.number):
            _scale(link, "BeamMeterset", of_units)
            if len(point := numbers(link, "BeamDoseSpecificationPoint")) == 3:
                own = ratios.at(k, point, of_units)
            else:
                own = ratios.of_reference(k, "DoseReferenceUID", link.get("ReferencedDoseReferenceUID"), of_units)
            of_dose = own if _scale(link, "BeamDose", own) else of_dose
            _scale(link, "AlternateBeamDose", own)
        for wanted, coefficients in _coefficients(beam).items():
            rise = ratios.of_reference(k, "DoseReferenceNumber", wanted, of_units) / of_dose
            _revise_coefficients(coefficients, factors, rise)


def _coefficients(beam: Dataset) -> dict[int, dict[int, Dataset]]:
    """For each dose reference, its item at each control point that gives one."""
    found: dict[int, dict[int, Dataset]] = {}
    for k, point in enumerate(points_of(beam)):
        for each in point.get("ReferencedDoseReferenceSequence") or []:
            if number(each, "CumulativeDoseReferenceCoefficient") is not None:
                found.setdefault(each.get("ReferencedDoseReferenceNumber"), {})[k] = each
    return found


def _revise_coefficients(items: dict[int, Dataset], factors: Floats, rise: float) -> None:
    """Times the Beam Dose, they are the dose so far (PS3.3 C.8.8.14.7). Each step follows its segment's meterset."""
    old = np.array([number(each, "CumulativeDoseReferenceCoefficient") for each in items.values()], dtype=float)
    new = np.cumsum(np.diff(old, prepend=0) * np.r_[1, factors][list(items)])
    for each, before, after in zip(items.values(), old, new * rise * old[-1] / (new[-1] or 1), strict=True):
        if abs(after - before) > 1e-9:
            each.CumulativeDoseReferenceCoefficient = decimal(after)


def _scale(item: Dataset, keyword: str, factor: float) -> bool:
    """False if it has no such value."""
    if (value := number(item, keyword)) and factor != 1:
        setattr(item, keyword, decimal(value * factor))
    return bool(value)


def _keep_the_rest(dataset: Dataset, plan: Plan) -> None:
    """Of a course that is partly given."""
    case = plan.case
    if not case.delivered:
        return
    references = list(dataset.get("DoseReferenceSequence") or [])
    for group in dataset.FractionGroupSequence:
        if number(group, "NumberOfFractionsPlanned") == case.protocol.fractions:
            group.NumberOfFractionsPlanned = case.remaining_fractions
            references += group.get("ReferencedDoseReferenceSequence") or []
    highest_gy = max((number(each, "TargetPrescriptionDose") or 0 for each in references), default=0)
    if not 0 < highest_gy < 1.5 * case.protocol.prescription_gy / case.protocol.fractions:  # some state one fraction
        for each in references:
            for keyword in _DOSES_OF_THE_COURSE:
                _scale(each, keyword, case.remaining_share)


def _forget(item: Dataset) -> None:
    """Remove signatures, approvals and whatever may be a checksum, at every depth."""
    for keyword in (each for each in _OUTDATED if each in item):
        delattr(item, keyword)
    private, blocks = [tag for tag in item.keys() if tag.is_private], set()  # noqa: SIM118
    if private:
        creators = (tag for tag in private if tag.is_private_creator)
        blocks = {(t.group, t.element) for t in creators if _HARMLESS_CREATORS.fullmatch(decoded(item[t].value))}
        modes = private_mode_tags(item)
        used = blocks | {(tag.group, tag.element >> 8) for tag in modes}
        for tag in private:
            if (
                tag not in modes
                and (tag.group, tag.element) not in used
                and (tag.group, tag.element >> 8) not in blocks
            ):
                del item[tag]
    for tag in [tag for tag in item.keys() if not tag.is_private]:  # noqa: SIM118
        with suppress(KeyError):  # one that the standard does not know
            for each in item[tag].value if pydicom.datadict.dictionary_VR(tag) == "SQ" else ():
                _forget(each)


def _rename(dataset: Dataset, plan: Plan) -> None:
    now, predecessor = datetime.now(), reference(dataset.SOPClassUID, dataset.SOPInstanceUID)
    predecessor.RTPlanRelationship = "PREDECESSOR"
    links = dataset.get("ReferencedRTPlanSequence") or []
    dataset.ReferencedRTPlanSequence = [
        predecessor,
        *(x for x in links if code(x, "RTPlanRelationship") != "PREDECESSOR"),
    ]
    dataset.SOPInstanceUID = dataset.file_meta.MediaStorageSOPInstanceUID = uid.generate_uid(None)
    dataset.SeriesInstanceUID = uid.generate_uid(None)
    dataset.InstanceCreationDate = dataset.RTPlanDate = f"{now:%Y%m%d}"
    dataset.InstanceCreationTime = dataset.RTPlanTime = f"{now:%H%M%S}"
    dataset.ApprovalStatus, dataset.RTPlanLabel = "UNAPPROVED", "RESEARCH ONLY"
    own = f"{RESEARCH_NOTICE} Adapted by rtocl."
    texts = own, rest_note(plan), str(dataset.get("RTPlanDescription") or "").removeprefix(own).strip()
    dataset.RTPlanDescription = " ".join(filter(None, texts))[:_LONGEST_TEXT]
