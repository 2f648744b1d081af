"""What a plan that was adapted from a clinical dose says of its gain, and of what to do next."""

from rtocl.evaluation.metrics import Feature
from rtocl.planning.anchoring import describe_agreement
from rtocl.planning.clinical_goals import goals_to_type
from rtocl.planning.plan import Plan
from rtocl.report import tables
from rtocl.risk.applied import features_of
from rtocl.techniques.clinic.plan import ClinicPlan


def gains(plan: Plan) -> list[str]:
    """How much of each change comes from planning again, and how much from the limit."""
    texts = []
    for result in plan.risks:
        if (middle := result.replanned) is not None:
            before, between, after = map(result.model.show, (result.baseline, middle, result.risk))
            texts.append(
                f"By {result.model.name}, planning again with rtocl's beams and dose engine takes {before} to "
                f"{between} ({100 * (middle - result.baseline):+z.1f} points). The limit takes that to {after} "
                f"({100 * (result.risk - middle):+z.1f} points)."
            )
            texts[-1] += "".join(_in_dose(plan, feature) for feature in dict.fromkeys(features_of(result.model)))
    return texts


def _in_dose(plan: Plan, feature: Feature) -> str:
    """A model with steps credits all of its gain to whatever crosses the step. The doses show who did the work."""
    if plan.original.replan is None or feature.metric.kind == "Volume":
        return ""
    doses = plan.original_dose, plan.workspace.matrix.dose(plan.original.replan), plan.dose
    before, between, after = (plan.evaluator.measure(feature, dose) for dose in doses)
    steps = (
        f"{between - before:+z.2f} {feature.metric.unit} by planning again, and {after - between:+z.2f} by the limit"
    )
    return f" {feature} changes by {steps}."


def agreement(plan: Plan) -> str:
    """Empty unless the clinic's own plan is changed."""
    return describe_agreement(technique) if isinstance(technique := plan.case.technique, ClinicPlan) else ""


def changes_table(plan: Plan) -> tables.TextTable:
    """What has become of each of the clinic's beams."""
    technique, rows = plan.case.technique, []
    for each in (
        technique.changes(plan.variables) if isinstance(technique, ClinicPlan) and plan.variables is not None else ()
    ):
        own, (before, after) = each.summary(), each.units
        rows.append([str(each.number), f"{before:.4g}", f"{after:.4g}", f"{after / before - 1:+z.1%}"])
        if each.modulation is None:
            rows[-1].append(f"{own['mean_spot_change']:.1%}")
        else:
            rows[-1] += [
                f"{own['mean_shift_mm']:.2f}",
                f"{own['largest_shift_mm']:.2f}",
                f"{each.modulation - 1:+z.1%}",
            ]
    if plan.modality == "proton":
        return tables.TextTable(["Beam", "Clinic's meterset", "Adapted", "Change", "Mean change of a spot"], rows, 1)
    header = ["Beam", "Clinic's MU", "Adapted MU", "Change", "Mean leaf shift (mm)", "Largest (mm)", "Modulation"]
    return tables.TextTable(header, rows, 1)


def next_steps(plan: Plan) -> list[str]:
    if not plan.clinical or not plan.risks:
        return []
    if plan.is_clinical and (doubt := tables.baseline_doubt(plan)):
        return [f"Complete the dose, and ask again. This one is no verdict on the course, as {doubt}."]
    if plan.is_clinical:
        return ["The clinical plan is within the limit. Nothing needs to change."]
    check = "rtocl risk --on-top-of THIS_PLAN" if plan.case.delivered or plan.case.earlier else "rtocl risk"
    if plan.case.is_anchored:
        return [
            "Import dicom/RP.dcm into your planning system, and compute its dose there with the MU as they are.",
            f"Export that dose, and check it with {check}. Only that result counts for the patient.",
        ]
    reached, kept = goals_to_type(plan)
    margin = " The organs' are for the sum with the earlier course." if plan.case.earlier else ""
    margin += " They are for all fractions, the given ones too." if plan.case.delivered else ""
    own = ["Or let rtocl change the clinic's own plan, so that it can be imported: --delivery clinic."]
    margin += " They keep a margin from the model's step." if any(each.at_a_step for each in plan.risks) else ""
    return [
        f"Type these goals into your planning system, beside its own: {'; '.join(map(str, reached))}.{margin}",
        f"Keep the coverage and the hot spot: {'; '.join(map(str, kept))}.",
        "Or import dicom/RD.dcm of the adapted plan, with its RS.dcm and RP.dcm, as the dose to mimic.",
        *(own if plan.clinical.can_be_changed else []),
        f"Export the new plan, and check it with {check}. Only that result counts for the patient.",
    ]
