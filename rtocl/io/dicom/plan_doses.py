"""Which RT Dose files hold one plan's dose, and how such doses relate to one another."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from pydicom import uid

from rtocl._runtime.arrays import Floats
from rtocl.errors import InputError
from rtocl.evaluation.probe import Probe
from rtocl.io.dicom.doses import DoseFile, Piece, total
from rtocl.io.dicom.files import DicomFile
from rtocl.io.dicom.plan_facts import FractionGroup, PlanFacts
from rtocl.patient.acceptance import ask
from rtocl.patient.grid import Image

# The summation types of PS3.3 C.8.8.3. Those of a session are for one fraction, and the others for all.
SESSION_PARTS = ("FRACTION_SESSION", "BEAM_SESSION", "BRACHY_SESSION", "CONTROL_POINT")
_PARTS = ("FRACTION", "BEAM", "BRACHY", *SESSION_PARTS, "RECORD")
_WHOLE = ("", "PLAN", "MULTI_PLAN", "PLAN_OVERVIEW")
# No single session is given this much.
_HIGHEST_SESSION_GY = 45.0
_POINTS = 4000


@dataclass(frozen=True, eq=False)
class PlanDose:
    """The files that together hold the dose of one plan, or of a sum of plans; and those plans that are at hand.

    Attributes:
        is_guessed: Whether the plan was taken for want of another, as the reference to it is broken.
        parts: The doses of its beams or fraction groups, where the export has those too.
    """

    files: Sequence[DoseFile]
    plans: Sequence[PlanFacts] = ()
    is_guessed: bool = False
    parts: Sequence["PlanDose"] = ()

    @property
    def first(self) -> DoseFile:
        return self.files[0]

    @property
    def kind(self) -> str:
        return self.first.kind

    @property
    def is_whole(self) -> bool:
        return self.kind not in _PARTS

    @property
    def is_empty(self) -> bool:
        return all(each.is_empty for each in self.files)

    @property
    def labels(self) -> list[str]:
        file = self.first.file
        return [file.path, file.text("SOPInstanceUID"), self.plans[0].labels[1] if len(self.plans) == 1 else ""]

    @property
    def is_ion(self) -> bool | None:
        """None if nothing shows what the radiation is."""
        if self.plans:
            return any(plan.is_ion for plan in self.plans)
        classes = self.first.plan_classes
        return True if uid.RTIonPlanStorage in classes else False if uid.RTPlanStorage in classes else None

    @property
    def groups(self) -> list[FractionGroup]:
        """The fraction groups that it is the dose of, without those for set-up."""
        own = {piece.group for each in self.files for piece in each.pieces}
        return [
            group for plan in self.plans for group in plan.groups if self.is_whole or not own or group.number in own
        ]

    @property
    def phases(self) -> list[int]:
        """The fractions of each of its plans and groups; 0 where they are unknown."""
        if stated := [fractions for fractions, _ in self.first.overview]:
            return stated
        if self.kind == "RECORD" or len(self.plans) < len(self.first.plans):
            return [0]
        return [group.fractions for group in self.groups] or [0]

    @cached_property
    def session_factors(self) -> list[int] | None:
        """For each file, the sessions that it stands for. None if it is of one session and their number is unknown."""
        if self.kind not in SESSION_PARTS or max(each.peak_gy for each in self.files) > _HIGHEST_SESSION_GY:
            return [1] * len(self.files)
        counts = {group.number: group.fractions for plan in self.plans for group in plan.every_group}
        only = self.groups[0].fractions if len(self.groups) == 1 else 0
        factors = [counts.get(each.pieces[0].group, 0) if each.pieces else only for each in self.files]
        return factors if all(factors) else None

    def factors(self, scale: float | None) -> Sequence[float]:
        """For each file. The user's scale takes the place of the sessions."""
        return [scale] * len(self.files) if scale is not None else self.session_factors or [1] * len(self.files)

    def image(self, scale: float | None = None) -> Image:
        return total([each.file for each in self.files], self.factors(scale))

    @cached_property
    def peak_gy(self) -> float:
        if len(self.files) == 1:
            return self.first.peak_gy * (self.session_factors or [1])[0]
        try:
            return float(self.image().values.max())
        except InputError:
            return math.nan

    @property
    def description(self) -> str:
        """Without a file's name, which may be the patient's."""
        kind = f"{len(self.files)} files of type {self.kind}" if len(self.files) > 1 else self.kind or "no stated type"
        peak = "unreadable" if math.isnan(self.peak_gy) else f"up to {self.peak_gy:.2f} Gy"
        words = [kind, self.first.dose_type, "empty" if self.is_empty else peak]
        words.append(f"{' + '.join(map(str, self.phases))} fraction(s)" if all(self.phases) else "fractions unknown")
        if self.plans:
            words.append("of the plan " + " and ".join(f"'{plan.label}'" for plan in self.plans))
        if any(plan.is_for_checks for plan in self.plans):
            words.append("for quality assurance")
        return ", ".join(filter(None, words))

    def __str__(self) -> str:
        return f"{self.first.file.name} ({self.description})"

    def overlaps(self, other: "PlanDose") -> bool:
        """Whether by their references the two have a part in common."""
        if not set(self.first.plans) & set(other.first.plans):
            return False
        own, others = ([piece for each in dose.files for piece in each.pieces] for dose in (self, other))
        if self.is_whole or other.is_whole or not (own and others):
            return True
        return any(_meet(a, b) for a in own for b in others)

    def supersedes(self, other: "PlanDose") -> bool:
        """Whether by their references it holds all of the other, and is the better one to measure."""
        own, others = set(self.first.plans), set(other.first.plans)
        if not others or not others <= own:
            return False
        if others < own:
            return True
        groups = [{piece.group for each in dose.files for piece in each.pieces} for dose in (self, other)]
        if not (self.is_whole or (groups[1] <= groups[0] and not other.is_whole)):
            return False
        if self.first.dose_type != other.first.dose_type:
            # Risk models take physical photon doses, and proton doses with their RBE.
            return self.is_ion is not None and self.first.dose_type == ("EFFECTIVE" if self.is_ion else "PHYSICAL")
        return not other.is_whole and (self.is_whole or _PARTS.index(self.kind) < _PARTS.index(other.kind))

    def check_parts(self, accepted: Collection[str]) -> list[str]:
        """Refuse parts that are known to repeat or to be missing, and warn where that cannot be known."""
        if self.kind in _WHOLE:
            return []
        if self.kind == "RECORD":
            records = [record for each in self.files for record in each.records]
            if len(set(records)) < len(records):
                return [ask("parts", accepted, "A treatment record has two doses.", "Keep one of them in the folder.")]
            return [f"The dose is that of {len(self.files)} treatment record(s), which may be only part of a course."]
        pieces = [piece for each in self.files if not each.is_empty for piece in each.pieces]
        if twice := [
            a for a, b in combinations(pieces, 2) if _meet(a, b) and (a.source or self.kind.startswith("FRACTION"))
        ]:
            return [
                ask(
                    "parts",
                    accepted,
                    f"{_named(twice[0]).capitalize()} of this plan has two doses.",
                    "Keep one of them in the folder.",
                )
            ]
        if len(self.plans) != 1 or not self.plans[0].groups or not all(each.pieces for each in self.files):
            return [
                f"The dose is from {len(self.files)} file(s) of type {self.kind}, which may be only part of a course."
            ]
        if absent := _absent(self.plans[0], pieces, by_group=self.kind.startswith("FRACTION")):
            return [
                ask(
                    "parts",
                    accepted,
                    f"The dose of {_named(absent[0])} is missing.",
                    "Export all parts, or the plan's sum.",
                )
            ]
        return []


def _meet(a: Piece, b: Piece) -> bool:
    if a.group != b.group or (None not in (a.source, b.source) and a.source != b.source):
        return False
    if a.control_points is None or b.control_points is None:
        return True
    return a.control_points[0] < b.control_points[1] and b.control_points[0] < a.control_points[1]


def _named(piece: Piece) -> str:
    if piece.source is None:
        return f"fraction group {piece.group}"
    return f"a part of beam {piece.source}" if piece.control_points else f"beam {piece.source}"


def _absent(plan: PlanFacts, pieces: Sequence[Piece], *, by_group: bool) -> list[Piece]:
    absent = []
    for group in plan.groups:
        if by_group:
            absent += [] if any(piece.group == group.number for piece in pieces) else [Piece(group.number)]
            continue
        for source in group.sources:
            own = [piece for piece in pieces if piece[:2] == (group.number, source)]
            steps = sum(piece.control_points[1] - piece.control_points[0] for piece in own if piece.control_points)
            if not own:
                absent.append(Piece(group.number, source))
            elif 0 < steps < plan.control_points(source) // (2 if plan.is_ion else 1) - (0 if plan.is_ion else 1):
                absent.append(own[0])
    return absent


def doses_in(files: Sequence[DicomFile], plans: Sequence[PlanFacts]) -> list[PlanDose]:
    """A plan's parts of one type count as one dose, and only if they do not refer to a plan whose sum is there too."""
    grids = [DoseFile(file) for file in files if file.text("Rows")] or list(map(DoseFile, files))
    groups: dict[object, list[DoseFile]] = {}
    for each in grids:
        groups.setdefault((each.plans, each.kind, each.dose_type) if each.kind in _PARTS else each, []).append(each)
    by_uid = {plan.uid: plan for plan in plans}
    doses = [PlanDose(own, [by_uid[link] for link in own[0].plans if link in by_uid]) for own in groups.values()]
    if len(doses) > 1:
        summed = {dose.first.plans for dose in doses if dose.is_whole and not dose.is_empty}
        unlinked = [dose for dose in doses if not (dose.is_whole or dose.first.plans) and () in summed]
        parts = [dose for dose in doses if not dose.is_whole and dose.first.plans in summed]
        doses = [
            replace(dose, parts=[part for part in parts if part.first.plans == dose.first.plans and part.plans])
            for dose in doses
            if dose not in parts
        ] + unlinked
    return _with_guessed_plan(doses, plans)


def _with_guessed_plan(doses: list[PlanDose], plans: Sequence[PlanFacts]) -> list[PlanDose]:
    """Anonymisers break references. If one plan and one dose are left over, they belong together."""
    claimed = {plan.uid for dose in doses for plan in dose.plans}
    free = [plan for plan in plans if plan.is_for_treatment and plan.uid not in claimed]
    orphans = [dose for dose in doses if not dose.plans and (len(doses) == 1 or not dose.is_empty)]
    links = {dose.first.plans or dose for dose in orphans}
    if len(free) != 1 or len(links) != 1 or len(orphans[0].first.plans) > 1 or orphans[0].kind == "MULTI_PLAN":
        return doses
    frames = {file.text("FrameOfReferenceUID") for file in (free[0].file, orphans[0].first.file)} - {""}
    if len(frames) > 1 or (orphans[0].is_ion and not free[0].is_ion):
        return doses
    return [replace(dose, plans=free, is_guessed=True) if dose in orphans else dose for dose in doses]


def fingerprints(doses: Sequence[PlanDose]) -> Floats:
    """Each dose at the same points, which shows copies and sums whatever they refer to. NaN if unreadable."""
    points, rows = None, []
    for dose in doses:
        if math.isnan(dose.peak_gy):
            rows.append(np.full(_POINTS, np.nan))
            continue
        image = dose.image()
        if points is None:
            irradiated = np.flatnonzero(image.values >= 0.05 * image.values.max())
            points = image.grid.centres(np.random.default_rng(0).choice(irradiated, _POINTS))
        rows.append(Probe.at(image.grid, points).read(image.values))
    return np.array(rows)


def is_same(a: Floats, b: Floats) -> bool:
    """Whether two fingerprints differ by no more than another grid explains."""
    return bool(np.abs(a - b).mean() < 0.015 * a.mean())
