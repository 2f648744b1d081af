"""What a plan and a treatment have in common."""

from typing import TYPE_CHECKING

from rtocl.evaluation.treatment import Treatment

if TYPE_CHECKING:
    from rtocl.planning.plan import Plan


def structures_of(subject: "Plan | Treatment") -> list[str]:
    """Those that are reported on."""
    return subject.main_structures if isinstance(subject, Treatment) else subject.structures
