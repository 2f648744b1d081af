"""What a plan says of the dose that was already given."""

from rtocl.evaluation.metrics import Feature, Metric
from rtocl.evaluation.phases import CourseDose, high_dose_gy
from rtocl.planning.given import broken_by_earlier, counts_earlier, describe_broken
from rtocl.planning.plan import Plan
from rtocl.report.tables import TextTable, headlines, labelled


def broken_first(plan: Plan) -> str:
    """A hard goal that the earlier dose breaks leaves no plan. These are the others."""
    goals = (*plan.case.protocol.soft_goals, *(plan.clinical.protocol_goals if plan.clinical else ()))
    return describe_broken(broken) if (broken := broken_by_earlier(plan.workspace, goals)) else ""


def describe_given(plan: Plan) -> str:
    case, texts = plan.case, []
    if case.delivered:
        mean, rest = Feature(case.coverage.structure, Metric("Dmean")), plan.remaining_dose
        before, after = (plan.evaluator.measure(mean, dose) for dose in (case.delivered.dose, rest))
        given, left = case.delivered.fractions, case.remaining_fractions
        texts.append(
            f"{given} of {case.protocol.fractions} fractions are given. Goals, risks and the review are of the whole "
            f"course, and dicom/ holds only the remaining {left}. Each of those gives {mean.structure} a mean of "
            f"{after / left:.2f} Gy ({before / given:.2f} so far), and at most {rest.values.max() / left:.2f} Gy "
            f"anywhere ({case.delivered.dose.values.max() / given:.2f} so far)."
        )
    if case.earlier:
        courses = " and ".join(
            f"about {high_dose_gy(each.dose.values):.0f} Gy"
            + ("" if each.is_assumed else f" in {each.fractions} fraction(s)")
            + (", placed by its registration" if each.is_registered else "")
            for each in case.earlier.courses
        )
        texts.append(
            f"Earlier dose: {courses}. Organs' doses, goals and risks include it. The targets, the body and dicom/ "
            "have the new course alone."
        )
    return " ".join(texts)


def courses_table(plan: Plan) -> TextTable:
    """No rows without an earlier course."""
    case, dose, rows = plan.case, CourseDose.of(plan.dose), []
    if case.earlier and dose.total:
        doses = case.earlier.on(dose.grid), dose.alone(), dose.total
        for name, metric in headlines(plan):
            feature = Feature(name, Metric.parse(metric))
            if counts_earlier(case, feature) or metric in ("Dmax", "D2"):
                rows.append([name, labelled(metric), *(f"{plan.evaluator.measure(feature, d):.2f}" for d in doses)])
    return TextTable(["Structure", "Metric", "Earlier", "New", "Total"], rows)
