"""Filling in risk limits with what is known of a patient."""

from collections.abc import Mapping, Sequence
from typing import Any

from rtocl.adaptation.limit import AssessedPlan, PatientLimit, RiskLimit
from rtocl.errors import InputError, did_you_mean
from rtocl.risk.published import GTV_CC


def for_patient(
    plan: AssessedPlan, limits: Sequence[RiskLimit], given: Mapping[str, Any]
) -> tuple[list[PatientLimit], list[str]]:
    """The new limits with their context, after the plan's earlier limits on other models; and warnings."""
    if not limits:
        raise InputError("There is no risk limit to adapt to. Give a model and its maximum risk.")
    patient = plan.case.patient
    earlier = {key: value for result in plan.risks for key, value in result.applied.context.items()}
    context = {GTV_CC.name: patient.structure("GTV").volume_cc, **earlier, **given}
    names = {limit.model.name for limit in limits}
    every = [*(result.applied.limit for result in plan.risks if result.model.name not in names), *limits]
    applied = [PatientLimit(limit, limit.model.read_context(context)) for limit in every]

    needed = {name for each in applied for name in each.context}
    for each in applied:
        for name, dose_input in each.model.dose.items():
            patient.structure(dose_input.feature.structure)
            if name in given:
                raise InputError(f"'{name}' is {dose_input.feature}, which the plan determines. Do not set it.")
    for key in [key for key in given if key not in needed]:
        # These have a value anyway, so a misspelling would otherwise pass.
        if hint := did_you_mean(key, needed - set(given)):
            raise InputError(f"No model has an input '{key}'{hint}. The inputs are: {', '.join(sorted(needed))}.")
    warnings = []
    if unused := [key for key in given if key not in needed]:
        warnings.append(f"No model uses the context {', '.join(unused)}.")
    if GTV_CC.name in needed and GTV_CC.name in given:
        warnings.append(f"gtv_cc is set by hand; the contours give {patient.structure('GTV').volume_cc:.1f} cc.")
    return applied, warnings
