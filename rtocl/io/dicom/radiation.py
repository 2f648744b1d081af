"""What a plan's dose is the dose of: its particle, and whether it holds an RBE."""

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
        if plan.has_clinical_gaps and plan.clinical:
            return cls(plan.modality == "proton", plan.clinical.dose_type)
        return cls.computed(is_ion=plan.modality == "proton")
