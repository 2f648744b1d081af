"""The review of an adapted plan, in words."""

from collections.abc import Sequence

from rtocl._runtime import deadline
from rtocl.adaptation.sweep import Sweep
from rtocl.evaluation.metrics import NEAR_MINIMUM, Feature, Metric
from rtocl.patient.names import REMAINDERS
from rtocl.planning.plan import Plan
from rtocl.planning.review import Finding
from rtocl.risk.published import PUBLISHED

_NAMES = {"Dmean": "mean dose", "Dmax": "maximum", "D0.1cc": "hottest 0.1 cc"}


def _worse(plan: Plan) -> list[list[Finding]]:
    """For each structure or risk, the gravest first. Doses come before the conformity and the risks."""
    groups: dict[tuple[str, str], list[Finding]] = {}
    for each in sorted(plan.review, key=lambda each: (not each.is_imposed, -each.allowances)):
        if each.worse:
            groups.setdefault((each.kind, each.subject), []).append(each)
    for organ, remainder in REMAINDERS.items():  # the two say the same
        whole, rest = ({each.metric for each in groups.get(("organ", name), ())} for name in (organ, remainder))
        if whole <= rest:
            groups.pop(("organ", organ), None)
    return list(groups.values())


def worse_sentences(plan: Plan) -> list[str]:
    return [_sentence(plan, findings) for findings in _worse(plan)]


def worse_names(plan: Plan) -> str:
    """The same in a few words, for a table."""

    def name(finding: Finding) -> str:
        if finding.kind == "risk":
            return PUBLISHED[finding.subject].outcome
        short = {"outside": "hot spot outside the targets", "organ": finding.subject, "conformity": "conformity"}
        return short.get(finding.kind, finding.check)

    return "; ".join(dict.fromkeys(name(findings[0]) for findings in _worse(plan)))


def _sentence(plan: Plan, findings: Sequence[Finding]) -> str:
    first = findings[0]
    if first.kind == "risk":
        change = f"from {first.before:.1%} to {first.after:.1%}"
        return f"The risk of {PUBLISHED[first.subject].outcome} rises {change}, by {first.subject}."
    if first.kind == "conformity":
        level = Feature("Body", Metric("Vcc", gy := plan.indices[first.subject]["isodose_gy"]))
        before, after = (plan.evaluator.measure(level, dose) for dose in (plan.original_dose, plan.dose))
        grown = (
            f": the volume that gets {gy:.1f} Gy grows from {before:.0f} to {after:.0f} cc" if after > before else ""
        )
        return f"The conformity to {first.subject} falls from {first.before:.2f} to {first.after:.2f}{grown}."
    if first.kind == "outside":
        return f"The hottest 0.1 cc outside the targets {_change(first.before, first.after)}."
    if first.kind == "organ":
        clauses = [
            f"the {_NAMES.get(each.metric, each.metric)} {_change(each.before, each.after)}" for each in findings
        ]
        return f"In {first.subject}, {_listed(clauses)}."
    clauses = []
    for each in findings:
        clauses.append(f"its {each.metric} {_change(each.before, each.after)}")
        if each.metric == str(NEAR_MINIMUM):
            least = Feature(each.subject, Metric("Dmin"))
            before, after = (plan.evaluator.measure(least, dose) for dose in (plan.original_dose, plan.dose))
            clauses[-1] += f" (its minimum from {before:.1f} to {after:.1f})" if after < before else ""
    verbs = {str(NEAR_MINIMUM): "gets a cold spot", "D98": "loses coverage", "D2": "gets hotter"}
    return f"{first.subject} {verbs[first.metric]}: {_listed(clauses)}."


def _listed(clauses: Sequence[str]) -> str:
    return ", and ".join(filter(None, [", ".join(clauses[:-1]), clauses[-1]]))


def _change(before: float, after: float) -> str:
    return f"{'rises' if after > before else 'falls'} from {before:.1f} to {after:.1f} Gy"


def heading(plan: Plan) -> str:
    """Empty if the plan is its baseline."""
    if not plan.is_adapted or (plan.unchanged and not any(each.allowances for each in plan.review)):
        return ""
    if _worse(plan):
        return f"What got worse than in the {plan.baseline_name.lower()} dose:"
    checks = f"all {len(plan.review)} checks against the {plan.baseline_name.lower()} dose hold"
    return f"Nothing got worse by more than the review allows: {checks}."


def without_harm(plan: Plan) -> str:
    """How far the risks go down if no dose may get worse."""
    texts = []
    for result in plan.risks if plan.does_harm else ():
        if (value := result.without_harm) is not None:
            best = "lowest risk" if result.request.sign > 0 else "highest benefit"
            by = f" by {result.model.name}" if len(plan.risks) > 1 else ""
            texts.append(f"the {best} found{by} is {result.model.show(value)} ({value:.1%})")
    if not texts and plan.does_harm and plan.case.protocol.review.avoid_harm and deadline.CUT_SHORT in plan.warnings:
        return "The time limit cut the search short. A longer one may avoid some of this."
    return f"With no dose worse, {' and '.join(texts)}; see --max-risk lowest --no-harm." if texts else ""


def harm_in_sweep(sweep: Sweep) -> str:
    reached = [point for point in sweep.points if point.plan]
    if not (harmful := sum(point.does_harm for point in reached)):
        return "No plan of this sweep makes a dose worse by more than the review allows." if reached else ""
    if (limit := sweep.harm_begins) is None:
        return f"{harmful} of the {len(reached)} plans make a dose worse."
    return f"Harm begins below a limit of {limit:.4g}: {harmful} of the {len(reached)} plans make a dose worse."
