"""How the doses of an export make phases, and whether two of them are rather two plans for the same course."""

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.evaluation.phases import Part, high_dose_gy
from rtocl.io.dicom.doses import on_grid, total
from rtocl.io.dicom.plan_doses import PlanDose
from rtocl.io.dicom.plan_facts import PlanFacts
from rtocl.io.dicom.stated_doses import HIGHEST_COURSE_GY, phase_shares, readings
from rtocl.patient.grid import Grid

# A plan that gives less a fraction is no course by itself: it holds some of the beams of one.
_LEAST_FRACTION_GY = 1.4
# The EQD2, at an alpha/beta of 3 Gy, from which a plan is a radical course by itself. No boost reaches it.
_RADICAL_EQD2_GY = 65.0


def parts_of(dose: PlanDose, grid: Grid, scale: float | None) -> list[Part]:
    """One for each of its plans and fraction groups, whose fractions are all known."""
    numbers = [{piece.group for piece in each.pieces} for each in dose.files]
    if len(dose.phases) > 1 and not dose.is_whole and all(len(own) == 1 for own in numbers):
        parts = []
        for group in dose.groups:
            own = [k for k, each in enumerate(numbers) if group.number in each]
            image = total([dose.files[k].file for k in own], [dose.factors(scale)[k] for k in own])
            parts.append(Part(on_grid(image, grid), group.fractions))
        return parts
    values = on_grid(dose.image(scale), grid)
    if len(dose.phases) == 1:
        return [Part(values, dose.phases[0])]
    if overview := dose.first.overview:
        weights = [gy or 0 for _, gy in overview] if all(gy for _, gy in overview) else dose.phases
        return [Part(values * (own / sum(weights)), n, True) for own, n in zip(weights, dose.phases, strict=True)]
    return split(values, list(dose.plans))


def split(values: Floats, plans: list[PlanFacts]) -> list[Part]:
    """A dose that holds whole plans, with each fraction group's share taken to be the same everywhere."""
    counts = [count for plan in plans for count in [group.fractions for group in plan.groups] or [0]]
    if len(counts) == 1:
        return [Part(values, counts[0])]
    shares = phase_shares(plans, max(high_dose_gy(values), 1e-6))
    return [Part(share * values, count, True) for share, count in zip(shares, counts, strict=True)]


def why_rivals(a: PlanDose, b: PlanDose, a_gy: Floats, b_gy: Floats) -> str:
    """Why two doses look like versions of one plan and not like phases; empty if they do not.

    Args:
        a_gy, b_gy: Their values at the same points.
    """
    plans, relations = [*a.plans, *b.plans], {one.relation(other) for one in a.plans for other in b.plans}
    if "ALTERNATIVE" in relations:
        return "one plan names the other as its alternative"
    if any(plan.is_rejected for plan in plans):
        return "one plan is marked as rejected"
    if any(plan.is_for_checks for plan in plans):
        return "one plan is for quality assurance"
    if not (a.is_whole and b.is_whole) or relations & {"CONCURRENT", "PRIOR"} or not (a_gy.max() > 0 < b_gy.max()):
        return ""
    highs = [values >= 0.8 * values.max() for values in (a_gy, b_gy)]
    common, sizes = np.sum(highs[0] & highs[1]), [high.sum() for high in highs]
    levels = [high_dose_gy(values) for values in (a_gy, b_gy)]
    sum_gy = high_dose_gy(a_gy + b_gy)
    is_stated = any(abs(sum(own) / sum_gy - 1) < 0.1 for plan in plans for own in readings(plan)[:1])
    is_share = any(gy < _LEAST_FRACTION_GY * sum(dose.phases) for gy, dose in zip(levels, (a, b), strict=True))
    if common < 0.5 * min(sizes) or is_stated or is_share or any(plan.is_brachytherapy for plan in plans):
        return ""
    if min(levels) > 0.9 * max(levels):
        return f"each gives about {levels[0]:.0f} Gy to the same place"
    if sum_gy > HIGHEST_COURSE_GY:
        return f"together they give {sum_gy:.0f} Gy"
    counts = [sum(dose.phases) for dose in (a, b)]
    if all(n and gy * (gy / n + 3) / 5 > _RADICAL_EQD2_GY for gy, n in zip(levels, counts, strict=True)):
        return "each is a radical course for the same place"
    if "PREDECESSOR" in relations and common > 0.6 * max(sizes):
        return "one plan is a revision of the other, for the same place"
    return ""
