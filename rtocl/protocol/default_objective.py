"""The objective of a protocol that has none: even doses in the targets, a fall-off around them, and spared organs."""

from collections.abc import Mapping

from rtocl.patient.names import is_target
from rtocl.patient.structure import Structure
from rtocl.protocol.goals import Goal
from rtocl.protocol.protocol import Protocol, Term

# A protocol that allows a hot spot of this many times the prescription is stereotactic.
_STEREOTACTIC = 1.2
# Cold spots, as a share of the prescription and a multiple of the target's weight. The first makes dose that is missing
# cost more than dose in excess, so that organs are spared at the cost of evenness before that of coverage. The second
# holds up the share that a coverage goal lets off.
_COOL, _COLD = (0.98, 10), (0.88, 200)
_BESIDE_MM = 3.0
# The weight of an organ of 30 cc under 66 Gy, and its factor for each place further down in the order of the goals.
_ORGAN_WEIGHT, _RANK_FADE = 2.2, 0.85


def default_terms(protocol: Protocol, structures: Mapping[str, Structure]) -> tuple[Term, ...]:
    """For a protocol whose goals are in Gy, and on structures that the patient has.

    `planning.sparing` then fits the organs' weights to the patient.
    """
    targets = protocol.targets
    goals = [goal.physical(protocol.fractions) for goal in (*protocol.goals, *protocol.soft_goals)]
    volumes = {name: structures[name].volume_cc for name in targets}
    caps = [goal.dose for goal in goals if goal.is_near_maximum and goal.feature.structure in ("Body", *targets)]
    is_stereotactic = min(caps, default=0) >= _STEREOTACTIC * protocol.prescription_gy
    terms = []
    for name, dose in targets.items():
        # Half of the weight goes by volume, and half in equal parts, so that a small target is not overlooked.
        weight = round(volumes[name] / sum(volumes.values()) + 1 / len(targets), 3)
        # To cover a target with a dose, its middle has to get a little more.
        floors = [goal.dose for goal in goals if goal.feature.structure == name and _is_coverage(goal)]
        aim = round(max(dose, 1.04 * max(floors, default=0)), 2)
        if is_stereotactic:
            terms += [
                Term("underdose", name, weight, aim),
                Term("target", name, weight / 50, round((aim + min(caps)) / 2, 2)),
            ]
        else:
            terms.append(Term("target", name, weight, aim))
            terms.append(Term("cold_spot", name, round(_COOL[1] * weight, 3), round(_COOL[0] * dose, 2)))
        if floors:
            terms.append(
                Term("cold_spot", name, round(_COLD[1] * weight, 3), round(_COLD[0] * dose, 2), to_mm=_BESIDE_MM)
            )
    reach_mm, low = (15.0, 0.35) if is_stereotactic else (25.0, 0.5)
    terms.append(Term("falloff", "Body", 0.3, round(low * protocol.prescription_gy, 2), to_mm=reach_mm))
    for rank, name in enumerate(organs_with_goals(protocol)):
        size = min((structures[name].volume_cc / 30) ** (1 / 3), 4)
        # The squared terms grow with the square of the prescription, so a mean dose is weighted by it once.
        weight = _ORGAN_WEIGHT * _RANK_FADE**rank * size * protocol.prescription_gy / 66
        terms.append(Term("mean", name, max(round(weight, 4), 1e-4)))
    return tuple(terms)


def organs_with_goals(protocol: Protocol) -> list[str]:
    """In the order of their first goals."""
    capped = dict.fromkeys(goal.feature.structure for goal in (*protocol.goals, *protocol.soft_goals) if goal.caps_dose)
    return [name for name in capped if name != "Body" and name not in protocol.targets and not is_target(name)]


def _is_coverage(goal: Goal) -> bool:
    metric = goal.feature.metric
    return (
        not goal.caps_dose
        and metric.kind not in ("Dmean", "gEUD")
        and not (metric.kind == "D" and metric.parameter < 80)
    )
