"""What became of each patient of a cohort."""

from dataclasses import dataclass, field

from rtocl.adaptation.verification import Metrics


@dataclass(frozen=True)
class LimitResult:
    """`risk` is None if the limit is out of reach, and `lowest_risk` is then the lowest that was found."""

    model: str
    max_risk: float
    baseline_risk: float
    risk: float | None = None
    lowest_risk: float | None = None


@dataclass(frozen=True)
class PatientResult:
    """One patient's plans, in figures.

    Attributes:
        status: That of the adapted plan; "infeasible" if none meets the request; or "failed".
        message: Why there is no adapted plan.
        skipped: Whether the result is that of an earlier run with the same inputs.
    """

    patient: str
    status: str
    message: str = ""
    risks: tuple[LimitResult, ...] = ()
    objective: float | None = None
    gap: float | None = None
    metrics: Metrics = field(default_factory=dict)
    baseline_metrics: Metrics = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    skipped: bool = False


@dataclass(frozen=True, eq=False)
class Cohort:
    """The patients in the manifest's order. `simulated` says whether any model is of simulated patients."""

    patients: tuple[PatientResult, ...]
    simulated: bool
    warnings: tuple[str, ...]
