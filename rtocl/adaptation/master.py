"""The small problem over the features that chooses where to plan next."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from rtocl.adaptation import master_cells
from rtocl.adaptation.applied import Applied
from rtocl.adaptation.conditions import Conditions
from rtocl.adaptation.question import Answer, Question
from rtocl.adaptation.space import Region
from rtocl.ocl._trees import Trees

_NUDGE = 2e-4


def cheapest(conditions: Conditions, cuts: Region, reach: Region) -> Answer | None:
    """The point that meets the conditions at the least objective that the cuts allow; None if there is none."""
    baseline = max(float(np.max(cuts.rows @ conditions.space.baseline - cuts.limits)), 1e-3)
    return _answer(Question(conditions, cuts, reach, conditions.terms, _NUDGE * baseline))


def safest(conditions: Conditions, valued: Sequence[Applied], reach: Region) -> Answer | None:
    """The point within reach where the outcomes of some requests are best, and the other limits hold."""
    flat = Region(np.zeros((1, len(conditions.space.features))), np.zeros(1))
    return _answer(
        Question(conditions, flat, reach, dict.fromkeys(conditions.terms, 0.0) | dict.fromkeys(valued, 1.0), _NUDGE)
    )


def _answer(question: Question) -> Answer | None:
    if all(isinstance(member.form, Trees) for each in question.conditions.known for member in each.model.members):
        with suppress(master_cells.TooManyCellsError):
            return master_cells.answer(question)
    from rtocl.adaptation import master_mip  # CVXPY takes a second to import

    return master_mip.answer(question)
