"""The doses that plans state, and the ways to read them as the prescription of a course.

DICOM does not say whether a dose reference is for one fraction group, for all up to it, or for the course, and some
systems write the dose of one fraction. So every reading is kept, the likeliest first, and the dose itself decides.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pydicom.dataset import Dataset

from rtocl.io.dicom.files import decoded, reading
from rtocl.io.dicom.plan_facts import PlanFacts
from rtocl.protocol.goals import HIGHEST_DOSE_GY

# The dose of each fraction group.
Reading = tuple[float, ...]

# External beams give no course of many fractions more than this, and no phase less a fraction.
HIGHEST_COURSE_GY, _LEAST_FRACTION_GY = 95.0, 1.1
# Bounds on the search among orders and combinations.
_MOST_GROUPS, _MOST_REFERENCES, _MOST_READINGS = 4, 6, 2000


class Reference(NamedTuple):
    """A dose that is prescribed to a target, which it names by its ROI's number, by a description, or not at all."""

    number: int | None
    dose_gy: float
    is_point: bool
    roi_number: int | None
    description: str


def _dose_gy(item: Dataset) -> float:
    dose = max(float(item.get("TargetPrescriptionDose") or 0), 0.0)
    return dose / 100 if dose > HIGHEST_DOSE_GY else dose  # some systems write cGy


def references(plan: PlanFacts) -> list[Reference]:
    """Those for volumes and sites or, without any, those for points."""
    with reading(plan.file.name):
        every = [
            Reference(
                each.get("DoseReferenceNumber"),
                _dose_gy(each),
                each.get("DoseReferenceStructureType") not in ("VOLUME", "SITE"),
                each.get("ReferencedROINumber"),
                plan.file.shown(decoded(each.get("DoseReferenceDescription")), is_structure=True),
            )
            for each in plan.file.header.get("DoseReferenceSequence") or []
            if each.get("DoseReferenceType") in (None, "", "TARGET") and _dose_gy(each)
        ]
    return [each for each in every if not each.is_point] or every


def _linked(plan: PlanFacts) -> list[Reading]:
    """What the fraction groups prescribe themselves, or by references that are theirs alone."""
    doses, own = {each.number: each.dose_gy for each in references(plan)}, {}
    with reading(plan.file.name):
        for group in plan.file.header.get("FractionGroupSequence") or []:
            links = group.get("ReferencedDoseReferenceSequence") or []
            own[int(group.get("FractionGroupNumber") or 1)] = [
                (link.get("ReferencedDoseReferenceNumber"), _dose_gy(link)) for link in links
            ]
    links = [own[group.number] for group in plan.groups]
    by_link = tuple(max((gy for _, gy in each), default=0.0) for each in links)
    by_number = tuple(max((doses.get(number, 0.0) for number, _ in each), default=0.0) for each in links)
    are_apart = len({frozenset(number for number, _ in each) for each in links}) == len(links) > 1
    return [each for each, counts in ((by_link, True), (by_number, are_apart)) if counts and each and all(each)]


def _weights(plan: PlanFacts) -> list[float]:
    """About how the groups' doses per fraction compare."""
    for each in ([group.beam_dose_gy for group in plan.groups], [group.meterset for group in plan.groups]):
        if all(each):
            return list(filter(None, each))
    return [1.0] * len(plan.groups)


def shares(plan: PlanFacts) -> Reading:
    """Each group's share of the plan's dose, by its beams."""
    own = [weight * max(group.fractions, 1) for weight, group in zip(_weights(plan), plan.groups, strict=True)]
    return tuple(each / sum(own) for each in own) or (1.0,)


def _by_group(doses: Sequence[float], groups: int) -> Iterator[Reading]:
    """The references as one for each group: its own dose, or the sum up to it."""
    for each in itertools.permutations(doses[:_MOST_REFERENCES], groups) if 1 < groups <= _MOST_GROUPS else ():
        if doses[0] in each:
            yield each
            if min(steps := np.diff([0, *each]).tolist()) > 0:
                yield tuple(steps)


def readings(plan: PlanFacts) -> list[Reading]:
    """What a plan may prescribe to its highest target. Empty if it prescribes nothing."""
    doses = sorted((each.dose_gy for each in references(plan)), reverse=True)
    counts, weights = [max(group.fractions, 1) for group in plan.groups], _weights(plan)

    def is_plausible(own: Reading) -> bool:
        fits_beams = not plan.beam_dose_gy or abs(math.log(sum(own) / plan.beam_dose_gy)) < 0.2
        least_gy = min(gy / count for gy, count in zip(own, counts, strict=True))
        return fits_beams and sum(own) <= HIGHEST_COURSE_GY and least_gy >= _LEAST_FRACTION_GY

    def unevenness(own: Reading) -> float:
        return float(np.ptp(np.log(np.array(own) / counts / weights)))

    split = [*_linked(plan), *sorted(set(_by_group(doses, len(counts))), key=lambda own: (unevenness(own), own))]
    whole = [tuple(doses[0] * share for share in shares(plan))] if doses else []
    of_one_fraction = [*split, *([(doses[0],) * len(counts)] if doses and counts else [])]
    in_all = [tuple(gy * count for gy, count in zip(own, counts, strict=True)) for own in of_one_fraction]
    ranked = [*filter(is_plausible, split), *whole, *split, *(own for own in in_all if sum(own) <= 100)]
    return list(dict.fromkeys(ranked))


def prescription_gy(plan: PlanFacts) -> float | None:
    """The likeliest for the whole plan."""
    return round(sum(found[0]), 4) if (found := readings(plan)) else None


def combined(each_plan: Sequence[Sequence[Reading]]) -> list[Reading]:
    """The readings of a course of several plans."""
    return [sum(each, ()) for each in itertools.islice(itertools.product(*each_plan), _MOST_READINGS)]


def course_totals(each_plan: Sequence[Sequence[Reading]]) -> tuple[float, ...]:
    """Plans may each state the dose of their own phase, or that of the whole course."""
    totals = [*map(sum, combined(each_plan)), max(sum(own[0]) for own in each_plan)]
    return tuple(dict.fromkeys(round(total, 4) for total in totals))


def phase_shares(plans: Sequence[PlanFacts], dose_gy: float) -> Reading:
    """Each fraction group's share of a dose that holds all of these plans, and has this level in its target."""
    by_beams = [
        [tuple(plan.beam_dose_gy * each for each in shares(plan))] if plan.beam_dose_gy else [] for plan in plans
    ]
    for stated in (list(map(readings, plans)), by_beams):
        nearest = min(combined(stated), key=lambda own: round(abs(math.log(sum(own) / dose_gy)), 2), default=())
        if nearest and 0.6 < sum(nearest) / dose_gy < 1.2:
            return tuple(gy / sum(nearest) for gy in nearest)
    counts = [[max(group.fractions, 1) for group in plan.groups] or [1] for plan in plans]
    whole = sum(map(sum, counts))
    return tuple(each * sum(own) / whole for plan, own in zip(plans, counts, strict=True) for each in shares(plan))
