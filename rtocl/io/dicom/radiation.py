"""What a plan's dose is the dose of: its particle, and whether it holds an RBE."""

import re
from dataclasses import dataclass

from pydicom import uid

from rtocl.planning.plan import Plan


@dataclass(frozen=True)
class Radiation:
    """`dose_type` is PHYSICAL or EFFECTIVE, as in an RT Dose."""

    is_ion: bool
    dose_type: str

    @property
    def plan_class(self) -> str:
        return uid.RTIonPlanStorage if self.is_ion else uid.RTPlanStorage

    @classmethod
    def computed(cls, *, is_ion: bool) -> "Radiation":
        """The proton engines apply an RBE."""
        return cls(is_ion, "EFFECTIVE" if is_ion else "PHYSICAL")

    @classmethod
    def of(cls, plan: Plan) -> "Radiation":
        """A clinic's dose stays what it is, whichever particle the new plan is to have."""
        is_ion = plan.matrix.engine.modality == "proton"
        if not (plan.is_clinical and plan.case.clinical):
            return cls.computed(is_ion=is_ion)
        # A plan folder has both only in what was said when the dose was read.
        said = " ".join([*plan.case.clinical.notes, *plan.warnings])
        if found := re.search(r"The clinical dose is of (proton|photon)s", said):
            is_ion = found[1] == "proton"
        is_effective = "This ion dose is physical" not in said if is_ion else "This dose is marked EFFECTIVE" in said
        return cls(is_ion, "EFFECTIVE" if is_effective else "PHYSICAL")
