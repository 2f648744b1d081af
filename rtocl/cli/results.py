"""A plan in the terminal."""

from typing import TYPE_CHECKING

from rtocl.cli.terminal import say, table, tell, warn

if TYPE_CHECKING:
    from rtocl import Plan, Sweep
    from rtocl.adaptation.assessed import AssessedPlan, RiskResult

_HEADLINES = {
    "GTV": ("D98", "D2"),
    "PTV": ("D98", "D95", "D2"),
    "Body": ("Dmax",),
    "Lungs-GTV": ("Dmean", "V5", "V20"),
    "Heart": ("Dmean",),
    "Esophagus": ("Dmean",),
    "SpinalCord": ("Dmax",),
}


def show_structures(plan: "Plan") -> None:
    origins = plan.case.patient.origins
    rows = [(name, origins.get(name, f"'{name}'"), f"{plan.metrics[name]['Volume']:.1f}") for name in plan.structures]
    table(("Structure", "From", "Volume (cc)"), rows, text_columns=2)
    say()


def show_plan(plan: "Plan") -> None:
    _show_metrics(plan)
    say()
    matrix = plan.case.matrix
    angles = ", ".join(f"{field.beam.gantry_deg:g}" for field in matrix.fields)
    say(f"Protocol {plan.case.protocol.name}; gantry {angles}; {matrix.beamlets} beamlets.")
    say(f"Dose: {matrix.engine}.")
    for goal in plan.robust_goals:
        say(f"Under errors: {goal.goal} is met, with {goal.value:.2f} at worst ({goal.scenario}).")
    say(f"Status: {plan.status}; objective {plan.objective:.3f}, at most {plan.gap:.2%} above the best possible.")
    for result in plan.risks:
        model = result.model
        context = ", ".join(f"{each.name} {each.show(result.applied.context[each.name])}" for each in model.context)
        say(f"\n{model.name}" + (f" ({context})" if context else ""))
        say(f"  for this patient: {result.constraint}")
        say(f"  {_outcome(result)}")
    if plan.unchanged:
        say("The plan is already within the limit, and is unchanged.")
    warn(plan.warnings)
    for caveat in matrix.engine.caveats:
        tell(f"Note: {caveat}")


def _outcome(result: "RiskResult") -> str:
    request, show = result.request, result.model.show
    terms = f"weight {request.weight:g}" if request.bound is None else f"limit {request.bound:g}"
    terms += (
        f", kept by all but {request.alpha:.0%} of its models"
        if request.alpha
        else ", kept by all its models" * (request.alpha == 0)
    )
    terms += (
        ", at the worst of the context" * bool(result.applied.intervals)
        + ", in the trust region" * request.trust_region
    )
    if result.worst_risk is not None:
        terms += f"; under errors at worst {show(result.worst_risk)}"
    return f"{'risk' if request.sign > 0 else 'benefit'}: {show(result.baseline)} -> {show(result.risk)} ({terms})"


def headlines(plan: "AssessedPlan", *others: tuple[str, str]) -> list[tuple[str, str]]:
    """The structures and metrics worth showing: the usual ones, and those of goals and models."""
    features = [goal.feature for goal in plan.case.protocol.goals]
    features += [each.feature for result in plan.risks for each in result.model.dose.values()]
    used = {*others, *((feature.structure, str(feature.metric)) for feature in features)}
    every = ((name, metric) for name, metrics in plan.metrics.items() for metric in metrics)
    return [(name, metric) for name, metric in every if metric in _HEADLINES.get(name, ()) or (name, metric) in used]


def labelled(metric: str) -> str:
    from rtocl.dose.metrics import Metric

    return f"{metric} ({Metric.parse(metric).unit})"


def _show_metrics(plan: "Plan") -> None:
    goals: dict[tuple[str, str], list[str]] = {}
    for goal, result in zip(plan.case.protocol.goals, plan.goals, strict=True):
        verdict = f"{'<=' if goal.upper else '>='} {goal.limit:g}: {'met' if result.met else 'NOT MET'}"
        goals.setdefault((goal.feature.structure, str(goal.feature.metric)), []).append(verdict)
    before, rows = plan.baseline_metrics, []
    for name, metric in headlines(plan):
        value, old = plan.metrics[name][metric], before[name][metric] if before else None
        values = [f"{value:.2f}"] if old is None else [f"{old:.2f}", f"{value:.2f}", f"{value - old:+.2f}"]
        rows.append((name, labelled(metric), *values, "; ".join(goals.get((name, metric), ()))))
    columns = ("Baseline", "Adapted", "Change") if before else ("Value",)
    table(("Structure", "Metric", *columns, "Goal"), rows, text_columns=2)


def show_sweep(sweep: "Sweep") -> None:
    model = sweep.limit.model
    kinds = {each.name: each for each in model.context}
    features = list(
        dict.fromkeys([("PTV", "D98"), *((d.feature.structure, str(d.feature.metric)) for d in model.dose.values())])
    )
    rows = []
    for point in sweep.points:
        first = (
            f"{point.feature} {kinds[point.feature].show(point.value)}" if point.feature else f"{point.max_risk:.4g}"
        )
        if point.plan is None:
            rows.append([first, point.status, f"lowest {model.show(point.risk)}", *[""] * (len(features) + 2)])
        else:
            metrics = (f"{point.plan.metrics[name][metric]:.2f}" for name, metric in features)
            price = "" if point.price is None else f"{point.price:.2f}"
            rows.append([first, point.status, model.show(point.risk), f"{point.plan.objective:.3f}", *metrics, price])
    header = [
        "Context" if sweep.points[0].feature else "Limit",
        "Status",
        "Risk",
        "Objective",
        *map(" ".join, features),
        "Price",
    ]
    table(header, rows, text_columns=2)
    say("\nPrice: the Gy of PTV D98 lost for each percentage point of risk gained, against the baseline.")
    warn(sweep.warnings)
