"""One patient of a cohort, as a worker plans it."""

import threading
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rtocl._api.adapting import adapt
from rtocl._api.options import PlanOptions
from rtocl._api.plans import plan_with
from rtocl._version import __version__
from rtocl.analysis.prediction import predict
from rtocl.cohorts.folder import SUMMARY, PatientFolder, Record, dicom_fingerprint, fingerprint
from rtocl.cohorts.results import LimitResult, PatientResult
from rtocl.errors import InfeasibleError, InputError
from rtocl.io.dicom.measuring import load_treatment
from rtocl.io.dicom.reading import load_patient
from rtocl.io.engines import stored_engine
from rtocl.io.model_file import model_text
from rtocl.io.plan_folder import load_plan
from rtocl.io.protocol_file import protocol_text
from rtocl.planning.plan import Plan
from rtocl.report.review import worse_sentences
from rtocl.risk.requests import RiskLimit, settings

# A Dask worker may have several threads. Matplotlib's settings and Python's warning filters are shared by them all.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Job:
    """`reading` is for `load_patient` or `load_treatment`. Paths are absolute."""

    dicom: Path
    folder: PatientFolder
    reading: dict[str, Any]
    options: PlanOptions
    limits: tuple[RiskLimit, ...]
    context: dict[str, Any]
    force: bool
    version: str
    is_treated: bool = False
    solver: str = "native"
    no_harm: bool = False

    def fingerprints(self) -> tuple[str, str]:
        """Of all that the baseline, and all that the result, depends on."""
        with warnings.catch_warnings(action="ignore"):  # the caller has had those of the files
            protocol, engine = self.options.setup()
        files: tuple[Any, ...] = dicom_fingerprint(self.dicom), protocol_text(protocol), stored_engine(engine)
        baseline = fingerprint(self.version, *files, self.reading, self.is_treated, self.options.flags())
        limits = [(model_text(limit.model), settings(limit)) for limit in self.limits]
        return baseline, fingerprint(baseline, limits, self.context, self.solver, self.no_harm)


def finished(job: Job) -> PatientResult | None:
    """The result of an earlier run, if its inputs are unchanged and its plans are there."""
    if job.force or not (record := job.folder.record()):
        return None
    plans = {"baseline": record.result.baseline_metrics, "adapted": record.result.metrics}
    whole = all(job.folder.has(kind) for kind, made in plans.items() if made)
    return replace(record.result, skipped=True) if whole and record.inputs == job.fingerprints()[1] else None


def run(job: Job) -> PatientResult:
    """Earlier plans are touched only once the new ones are made, and the record is written last."""
    if job.version != __version__:
        raise InputError(f"A worker has rtocl {__version__}, not {job.version}. Install the same on all.")
    if not (job.folder.cohort / SUMMARY).is_file():
        raise InputError(f"A worker cannot see {job.folder.cohort}. Put --out on a file system that all of them share.")
    with _ONE_AT_A_TIME:
        return finished(job) or _plan_and_save(job)


def _plan_and_save(job: Job) -> PatientResult:
    folder, (baseline_inputs, inputs) = job.folder, job.fingerprints()
    kept, adapted, refusal = _earlier_baseline(job, baseline_inputs), None, None
    baseline = kept
    try:
        with warnings.catch_warnings(action="ignore"):
            read = load_treatment if job.is_treated else load_patient
            baseline = kept or plan_with(read(job.dicom, **job.reading), job.options)
        solving: dict[str, Any] = {"solver": job.solver, "time_limit_s": job.options.time_limit_s}
        adapted = adapt(baseline, job.limits, context=job.context, no_harm=job.no_harm, **solving)
    except InfeasibleError as error:
        refusal = error
    result = _result(job, baseline, adapted, refusal)
    plans = {"adapted": adapted} if kept else {"baseline": baseline, "adapted": adapted}
    folder.withdraw(*(kind for kind, made in plans.items() if made is None))
    for kind, made in plans.items():
        if made:
            made.save(folder.plan(kind), force=True)
    folder.finish(Record(baseline_inputs, inputs, result))
    return result


def _earlier_baseline(job: Job, inputs: str) -> Plan | None:
    record = None if job.force else job.folder.record()
    if record and record.baseline_inputs == inputs and job.folder.has("baseline"):
        with suppress(InputError):  # it is damaged
            return load_plan(job.folder.plan("baseline"))
    return None


def _result(job: Job, baseline: Plan | None, adapted: Plan | None, refusal: InfeasibleError | None) -> PatientResult:
    result = PatientResult(job.folder.name, adapted.status if adapted else "infeasible", str(refusal or ""))
    if baseline is None:
        return result
    result = replace(result, target=baseline.case.coverage.structure, case=baseline.case_name)
    before = predict(baseline, job.limits, job.context)
    # With several limits, the message says which of them the lowest risk is of.
    lowest = refusal.lowest_risk if refusal and len(before) == 1 else None
    risks = tuple(
        LimitResult(limit.model.name, limit.bound, old.risk, lowest_risk=lowest)
        for limit, old in zip(job.limits, before, strict=True)
    )
    if adapted:
        risks = tuple(
            replace(own, max_risk=new.max_risk or own.max_risk, risk=new.risk, without_harm=new.without_harm)
            for own, new in zip(risks, adapted.risks, strict=True)
        )
    warnings = [*(adapted or baseline).warnings, *(warning for each in before for warning in each.warnings)]
    for limit, each in zip(job.limits, risks, strict=True):
        warnings += limit.model.ceiling_warnings([each.baseline_risk, each.risk, each.lowest_risk])
    result = replace(result, risks=risks, baseline_metrics=baseline.metrics, warnings=tuple(dict.fromkeys(warnings)))
    if adapted is None:
        return result
    return replace(
        result,
        objective=adapted.objective,
        gap=adapted.gap,
        metrics=adapted.metrics,
        does_harm=adapted.does_harm,
        worse=tuple(worse_sentences(adapted)),
        baseline_metrics=adapted.baseline_metrics or {},
    )
