"""What an RT Plan or an RT Ion Plan says of its course: fractions, beams and the prescribed dose."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

from pydicom.dataset import Dataset

from rtocl.errors import InputError, located
from rtocl.io.dicom.files import DicomFile, reading
from rtocl.patient.grid import Triple

# Images take a few MU. A group is for set-up if it has at most so many a fraction, and less than this share of
# another's. The same holds for a single field, among those that treat, and for a whole plan.
_SET_UP_MU, _SET_UP_SHARE = 30.0, 0.1
_IMAGE_MU, _IMAGE_SHARE = 12.0, 0.05
# Systems write angles with rounding errors. At 200 mm from the axis, this much moves a ray by 0.2 mm.
_SAME_ANGLE_DEG = 0.05
# In the description of rtocl's own plans.
GRID_NOTE, LINAC_NOTE = "Dose grid {:g} mm.", "Linac [{}]."
# There and in their doses, if some fractions were given before.
REST_NOTE = "Only the remaining {} of {} fractions."
_T = TypeVar("_T")


@dataclass(frozen=True)
class FractionGroup:
    """All is for one fraction.

    Attributes:
        sources: The numbers of the beams, or of the brachytherapy set-ups, that deliver dose.
        beam_dose_gy: The sum of the doses that the plan states for them, if it states all.
        point_mm: Where it states them, if that is one point.
    """

    number: int
    fractions: int
    sources: tuple[int, ...]
    meterset: float | None
    beam_dose_gy: float | None
    point_mm: Triple | None


def treats(beam: Dataset) -> bool:
    return beam.get("TreatmentDeliveryType") in (None, "", "TREATMENT")


def angles_differ(angle: float, other: float) -> bool:
    return abs((float(angle) - float(other) + 180) % 360 - 180) > _SAME_ANGLE_DEG


def moves(points: list[Dataset], keyword: str) -> bool:
    angles = [point.get(keyword) for point in points if point.get(keyword) not in (None, "")]
    return any(angles_differ(angle, angles[0]) for angle in angles)


@dataclass(frozen=True, eq=False, repr=False)
class PlanFacts:
    file: DicomFile
    has_images: bool = True

    @property
    def uid(self) -> str:
        return self.file.text("SOPInstanceUID")

    @property
    def label(self) -> str:
        return self.file.shown(self.file.text("RTPlanLabel"))

    @property
    def labels(self) -> list[str]:
        return [self.file.path, self.file.text("RTPlanLabel"), self.uid]

    def __str__(self) -> str:
        return f"'{self.label}' in {self.file.name}"

    @property
    def grid_mm(self) -> float | None:
        """That of a plan which rtocl made."""
        found = re.search(GRID_NOTE.replace("{:g}", r"(\d+\.?\d*)"), self.file.text("RTPlanDescription"))
        return float(found[1]) if found and self.file.text("Manufacturer") == "rtocl" else None

    @property
    def linac(self) -> str | None:
        """The name of that for which rtocl made the plan. Before plans named it, there was only one."""
        found = re.search(r"Linac \[(.*?)\]\.", self.file.text("RTPlanDescription"))
        return (found[1] if found else "generic") if self.file.text("Manufacturer") == "rtocl" else None

    def without_images(self) -> "PlanFacts":
        """The same plan, whose `read_beams` passes over the fields that only take images."""
        return replace(self, has_images=False)

    def _is_image(self, group: Dataset, link: Dataset) -> bool:
        own = next((each for each in self.groups if each.number == int(group.get("FractionGroupNumber") or 1)), None)
        if own is None:
            return True
        return not self.is_ion and (link.get("BeamMeterset") or math.inf) <= min(
            _IMAGE_MU, _IMAGE_SHARE * (own.meterset or 0)
        )

    def read_beams(self, read: Callable[[Dataset, float, int, str], _T]) -> list[_T]:
        """`read` gets each beam that gives dose, its meterset, its fractions and the patient's position."""
        return [beam for _, beams in self.read_groups(read) for beam in beams]

    def read_groups(self, read: Callable[[Dataset, float, int, str], _T]) -> list[tuple[int, list[_T]]]:
        """The same for each fraction group that gives dose, with its fractions."""
        header, groups = self.file.header, []
        with reading(self.file.name), located(self.file.name):
            setups = {s.PatientSetupNumber: s.get("PatientPosition") for s in header.get("PatientSetupSequence") or []}
            for group in header.get("FractionGroupSequence") or []:
                beams = []
                for link in group.get("ReferencedBeamSequence") or []:
                    if link.ReferencedBeamNumber not in self._beams:
                        raise InputError(f"its beam {link.ReferencedBeamNumber} is missing. Export the plan again.")
                    if not treats(beam := self._beams[link.ReferencedBeamNumber]) or link.get("BeamMeterset") == 0:
                        continue
                    if not self.has_images and self._is_image(group, link):
                        continue
                    position = setups.get(beam.get("ReferencedPatientSetupNumber")) or next(iter(setups.values()), "")
                    meterset, fractions = link.get("BeamMeterset"), group.get("NumberOfFractionsPlanned")
                    with located(f"beam {beam.BeamNumber}"):
                        if not (meterset and fractions and position):
                            raise InputError(
                                "it lacks its meterset, fractions or patient position. Export the finished plan."
                            )
                        beams.append(read(beam, float(meterset), int(fractions), str(position)))
                groups += [(int(group.NumberOfFractionsPlanned), beams)] if beams else []
            if not groups:
                raise InputError("it has no treatment beam in a fraction scheme. Export the plan with its fractions.")
        return groups

    @property
    def is_ion(self) -> bool:
        return "IonBeamSequence" in self.file.header

    @property
    def is_brachytherapy(self) -> bool:
        return "ApplicationSetupSequence" in self.file.header

    @property
    def is_rejected(self) -> bool:
        return self.file.text("ApprovalStatus") == "REJECTED"

    @property
    def is_for_checks(self) -> bool:
        return self.file.text("PlanIntent") in ("VERIFICATION", "MACHINE_QA")

    @property
    def is_for_treatment(self) -> bool:
        if self.is_for_checks or not self.groups:
            return False
        if self._beams and not any(map(treats, self._beams.values())):
            return False
        return self.is_ion or any((group.meterset or math.inf) > 2 * _IMAGE_MU for group in self.groups)

    def relation(self, other: "PlanFacts") -> str:
        """How either names the other: PREDECESSOR, ALTERNATIVE, CONCURRENT or PRIOR (PS3.3 C.8.8.9). Else empty."""
        for one, named in ((self, other), (other, self)):
            with reading(one.file.name):
                for link in one.file.header.get("ReferencedRTPlanSequence") or []:
                    if link.get("ReferencedSOPInstanceUID") == named.uid:
                        return str(link.get("RTPlanRelationship") or "")
        return ""

    @cached_property
    def _beams(self) -> dict[int, Dataset]:
        header = self.file.header
        with reading(self.file.name):
            beams = header.get("IonBeamSequence") or header.get("BeamSequence") or []
            return {int(beam.BeamNumber): beam for beam in beams}

    def control_points(self, beam: int) -> int:
        with reading(self.file.name):
            return int(self._beams.get(beam, Dataset()).get("NumberOfControlPoints") or 0)

    @cached_property
    def every_group(self) -> list[FractionGroup]:
        with reading(self.file.name):
            return [self._group(group) for group in self.file.header.get("FractionGroupSequence") or []]

    def _group(self, group: Dataset) -> FractionGroup:
        links = [
            link
            for link in group.get("ReferencedBeamSequence") or []
            if treats(self._beams.get(int(link.ReferencedBeamNumber), Dataset())) and link.get("BeamMeterset") != 0
        ]
        setups = group.get("ReferencedBrachyApplicationSetupSequence") or []
        metersets, doses = ([link.get(keyword) for link in links] for keyword in ("BeamMeterset", "BeamDose"))
        points = {tuple(map(float, link.get("BeamDoseSpecificationPoint") or ())) for link in links}
        point = points.pop() if len(points) == 1 else ()
        return FractionGroup(
            int(group.get("FractionGroupNumber") or 1),
            int(group.get("NumberOfFractionsPlanned") or 0),
            (
                *(int(link.ReferencedBeamNumber) for link in links),
                *(int(setup.ReferencedBrachyApplicationSetupNumber) for setup in setups),
            ),
            float(sum(metersets)) if links and all(metersets) else None,
            float(sum(doses)) if links and all(doses) else None,
            (point[0], point[1], point[2]) if len(point) == 3 else None,
        )

    @cached_property
    def groups(self) -> list[FractionGroup]:
        """Those that treat, without those for set-up images."""
        with_beams = [group for group in self.every_group if group.sources] or self.every_group
        most = max((group.meterset or 0 for group in with_beams), default=0)
        least = _SET_UP_SHARE * most if self.is_ion else min(_SET_UP_SHARE * most, _SET_UP_MU)
        return [group for group in with_beams if group.meterset is None or group.meterset >= least]

    @property
    def beam_dose_gy(self) -> float | None:
        """What the beams' own stated doses add up to over the course."""
        if not (self.groups and all(group.beam_dose_gy and group.fractions for group in self.groups)):
            return None
        return sum((group.beam_dose_gy or 0) * group.fractions for group in self.every_group)
