"""What a plan and a treatment have in common."""

from typing import TYPE_CHECKING

from rtocl.evaluation.evaluator import Evaluator
from rtocl.evaluation.treatment import Treatment

if TYPE_CHECKING:
    from rtocl.planning.plan import Plan


def evaluator_of(subject: "Plan | Treatment") -> Evaluator:
    return subject.evaluator if isinstance(subject, Treatment) else subject.case.evaluator


def structures_of(subject: "Plan | Treatment") -> list[str]:
    """Those that are reported on."""
    return subject.main_structures if isinstance(subject, Treatment) else subject.structures
