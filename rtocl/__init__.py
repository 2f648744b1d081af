"""Radiotherapy planning with a patient's predicted toxicity as a constraint.

Research software, not a medical device. Only the names here and in `rtocl.ocl` are public.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtocl._version import __version__
from rtocl.errors import InfeasibleError, InputError, RtoclError

if TYPE_CHECKING:
    from rtocl._api import (
        BenefitLimit,
        Cohort,
        Comparison,
        Explanation,
        Patient,
        Plan,
        RiskLimit,
        RiskModel,
        RiskTerm,
        Sweep,
        Training,
        Treatment,
        Verification,
        adapt,
        cohort,
        compare,
        demo,
        dvh,
        explain,
        features,
        inspect,
        load_context,
        load_model,
        load_patient,
        load_plan,
        load_treatment,
        plan,
        predict_risk,
        published_models,
        recompute,
        setup_opentps,
        simulate_cohort,
        sweep,
        train,
        validate,
        verify,
    )

__all__ = [
    "BenefitLimit",
    "Cohort",
    "Comparison",
    "Explanation",
    "InfeasibleError",
    "InputError",
    "Patient",
    "Plan",
    "RiskLimit",
    "RiskModel",
    "RiskTerm",
    "RtoclError",
    "Sweep",
    "Training",
    "Treatment",
    "Verification",
    "__version__",
    "adapt",
    "cohort",
    "compare",
    "demo",
    "dvh",
    "explain",
    "features",
    "inspect",
    "load_context",
    "load_model",
    "load_patient",
    "load_plan",
    "load_treatment",
    "plan",
    "predict_risk",
    "published_models",
    "recompute",
    "setup_opentps",
    "simulate_cohort",
    "sweep",
    "train",
    "validate",
    "verify",
]


def __getattr__(name: str) -> Any:
    # On first use, so that `rtocl --help` loads no numerical library.
    if name == "ocl":
        return import_module("rtocl.ocl")
    if name in __all__:
        return getattr(import_module("rtocl._api"), name)
    raise AttributeError(f"module 'rtocl' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "ocl"]
