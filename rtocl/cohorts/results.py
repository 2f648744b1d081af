"""What became of each patient of a cohort."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from rtocl._runtime.result import Printable
from rtocl.analysis.verification import Metrics
from rtocl.io.summary import heading, metric_columns
from rtocl.io.text import aligned
from rtocl.report.tables import TextTable

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class LimitResult:
    """`risk` is None if the limit is out of reach, and `lowest_risk` is then the lowest that was found.

    If the plan does harm, `without_harm` is the lowest risk of one that does none.
    """

    model: str
    max_risk: float
    baseline_risk: float
    risk: float | None = None
    lowest_risk: float | None = None
    without_harm: float | None = None


@dataclass(frozen=True)
class PatientResult:
    """One patient's plans, in figures.

    Attributes:
        status: That of the adapted plan; "infeasible" if none meets the request; or "failed".
        message: Why there is no adapted plan.
        skipped: Whether the result is that of an earlier run with the same inputs.
        target: The main target, whose D98 stands for coverage.
        case: The code that the patient's reports and figures show.
        worse: What the review found, in sentences. The plan `does_harm` if that includes a dose.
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
    target: str = "PTV"
    case: str = ""
    does_harm: bool = False
    worse: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Cohort(Printable):
    """The result of `cohort`.

    Attributes:
        patients: In the table's order. Each has `patient`, `status`, `message`, `skipped`, `risks` and `metrics`.
        simulated: Whether any model is of simulated patients.

    Example:
        >>> model = rtocl.load_model("rp-quantec-2010")
        >>> done = rtocl.cohort({"dicom": ["nowhere"]}, "plans/none", rtocl.RiskLimit(model, 0.5))
        >>> done.summary()["statuses"]
        {'failed': 1}
    """

    patients: tuple[PatientResult, ...]
    simulated: bool
    warnings: tuple[str, ...]

    def rows(self) -> list[dict[str, Any]]:
        """The content of cohort.csv: a row for each patient and limit."""
        no_limit = dict.fromkeys(LimitResult.__annotations__)
        no_plan: dict[str, Any] = dict.fromkeys(
            column for each in self.patients for column in metric_columns(each.baseline_metrics)
        )
        return aligned(
            [
                {"patient": each.patient, "status": each.status}
                | (asdict(limit) if limit else no_limit)
                | {"objective": each.objective, "gap": each.gap, "case": each.case}
                | {"does_harm": each.does_harm if each.metrics else None, "worse": " ".join(each.worse)}
                | {"message": " ".join(each.message.splitlines()), "warnings": " ".join(each.warnings)}
                | no_plan
                | metric_columns(each.metrics)
                | metric_columns(each.baseline_metrics, "baseline ")
                for each in self.patients
                for limit in each.risks or [None]
            ]
        )

    def summary(self) -> dict[str, Any]:
        """The content of cohort.json."""
        return {
            **heading(),
            "patients": len(self.patients),
            "statuses": dict(Counter(each.status for each in self.patients)),
            "under_limit": self.counts(),
            "with_harm": sum(each.does_harm for each in self.patients),
            "skipped": sum(each.skipped for each in self.patients),
            "simulated": self.simulated,
            "warnings": list(self.warnings),
        }

    def counts(self) -> dict[str, int]:
        """How many patients were within their limits already, were brought under them, and could not be."""
        kinds = Counter(
            "out_of_reach"
            if each.status == "infeasible"
            else "already"
            if all(r.baseline_risk <= r.max_risk for r in each.risks)
            else "brought_under"
            for each in self.patients
            if each.status != "failed"
        )
        return {kind: kinds[kind] for kind in ("already", "brought_under", "out_of_reach")}

    def table(self) -> TextTable:
        def change(*values: float | None, form: str) -> str:
            return " -> ".join(format(value, form) for value in values if value is not None)

        rows = []
        for each in self.patients:
            coverage = (own[each.target]["D98"] for own in (each.baseline_metrics, each.metrics) if own)
            start, end = (
                [each.patient, each.status + (" (skipped)" if each.skipped else "")],
                change(*coverage, form=".1f"),
            )
            rows += [
                [*start, limit.model, f"{limit.max_risk:g}", change(limit.baseline_risk, limit.risk, form=".4g"), end]
                for limit in each.risks
            ] or [start]
        return TextTable(["Patient", "Status", "Model", "Limit", "Risk", "Target D98 (Gy)"], rows)

    def figures(self) -> "dict[str, Figure]":
        """The figure "cohort", of risk against coverage, as a Matplotlib object."""
        from rtocl.cohorts.figure import draw_cohort

        return {"cohort": draw_cohort(self)}

    def _blocks(self) -> Iterable[Any]:
        for each in (each for each in self.patients if each.worse):
            lines = [f"- {text}" for text in each.worse]
            harmless = ((limit.model, limit.without_harm) for limit in each.risks if limit.without_harm is not None)
            lines += [f"With no dose worse, the lowest risk found by {name} is {risk:.4g}." for name, risk in harmless]
            yield "\n  ".join([f"What got worse for {each.patient}:", *lines]) + "\n"
        yield self.table()
        already, brought, beyond = self.counts().values()
        yield f"Brought under the limit: {brought}. Within it already: {already}. Out of reach: {beyond}."
        if harmed := sum(each.does_harm for each in self.patients):
            yield f"With a dose worse than in the baseline: {harmed}. --no-harm allows none."
