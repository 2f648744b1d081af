"""Whether a protocol's goals fit its prescription. A half-edited protocol would otherwise plan the wrong dose."""

from rtocl.errors import InputError
from rtocl.patient.names import quoted
from rtocl.protocol.goals import LEAST_AMBIGUOUS_LEVEL
from rtocl.protocol.protocol import Protocol


def check_goals_fit(protocol: Protocol) -> list[str]:
    """Refuse a goal that can be read in two ways, and warn of those that belong to another prescription."""
    targets, highest, misfits, warnings = protocol.targets, protocol.prescription_gy, [], []
    for goal in dict.fromkeys((*protocol.goals, *protocol.soft_goals)):
        name, dose = goal.feature.structure, goal.physical(protocol.fractions).dose
        if goal.bare and dose >= max(LEAST_AMBIGUOUS_LEVEL, 1.2 * highest):
            raise InputError(
                f"In the goal '{goal}' of the protocol '{protocol.name}', {dose:g} Gy lies far above the prescription "
                f"of {highest:g} Gy. Write V{dose:g}% for a share of the prescription, or V{dose:g}Gy if you mean Gy."
            )
        if goal.feature.metric.is_around and name not in targets:
            raise InputError(
                f"The goal '{goal}' of the protocol '{protocol.name}' needs a target with a prescription. Name one of "
                f"{quoted(targets)}."
            )
        own = protocol.dose_of(name)
        if name in targets and not goal.caps_dose and dose > 1.3 * own:
            raise InputError(
                f"The goal '{goal}' of the protocol '{protocol.name}' asks for far more than the prescription of "
                f"{own:g} Gy. Correct the goal, or give --prescription."
            )
        is_share = goal.feature.metric.kind == "V" and 0 < goal.limit <= 1 and dose <= own
        if name in targets and not goal.caps_dose and (0 < dose < 0.02 * own or is_share):
            raise InputError(
                f"The goal '{goal}' of the protocol '{protocol.name}' asks for next to nothing of a target that is "
                f"prescribed {own:g} Gy. Write a share as 95% and not as 0.95%, and check Gy against cGy."
            )
        warnings += goal.feature.metric.doubts
        if name not in ("Body", *targets):
            continue
        if goal.is_near_maximum and dose < 0.02 * own:
            raise InputError(
                f"The goal '{goal}' of the protocol '{protocol.name}' allows next to no dose. Write a share as 107% "
                "and not as 1.07%, and check Gy against cGy."
            )
        wants_more = (
            name in targets and not goal.caps_dose and dose > 1.01 * own and goal.feature.metric.kind != "Dmean"
        )
        if wants_more or (goal.is_near_maximum and dose < 1.01 * own):
            misfits.append(str(goal))
        elif goal.caps_dose and dose > 1.5 * highest:
            warnings.append(f"The goal {goal} lies so far above the prescription that it limits nothing. Was % meant?")
    if misfits:
        doses = ", ".join(f"{name} {dose:g} Gy" for name, dose in targets.items())
        warnings.append(
            f"These goals do not fit the prescription ({doses}): {'; '.join(misfits)}. State the dose once, as the "
            "protocol's prescription, and write the targets' goals in %."
        )
    return warnings
