"""Learning a risk model from a cohort."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rtocl._runtime import progress
from rtocl._runtime.arguments import AnyPath
from rtocl._runtime.result import Printable, outputs
from rtocl.errors import InputError, did_you_mean
from rtocl.ocl.internal import Selection, folds, select_model
from rtocl.risk.model import RiskModel
from rtocl.risk.regression import logistic_fit
from rtocl.risk.training_set import TrainingSet
from rtocl.risk.uncertainty import of_logistic_fit
from rtocl.risk.validation import Validation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEARNERS = {"logistic": "linear", **{name: name for name in ("svm", "tree", "forest", "boosting", "network")}}


@dataclass(frozen=True, eq=False)
class Training(Printable):
    """The result of `train`.

    Attributes:
        validation: Each patient's risk from a model that was chosen, tuned and fitted without that patient.
        brier_scores: That by which each candidate was judged.
        model: Fitted to the whole cohort.
        learner: The learner that was used, or that won.
        odds_ratios: For a logistic model, by term: the `model`'s own, which is shrunk towards 1; and the unshrunk
            `value` with its 95% `interval`.

    Example:
        >>> cohort, dose = rtocl.simulate_cohort(), {"mld": "Lungs-GTV:Dmean"}
        >>> training = rtocl.train(cohort, outcome="rp2", dose=dose, features=["age"], learner="logistic")
        >>> list(training.figures())
        ['roc', 'calibration', 'decision']
    """

    model: RiskModel
    learner: str
    validation: Validation
    brier_scores: Mapping[str, float]
    warnings: tuple[str, ...]
    odds_ratios: Mapping[str, "OddsRatio"] = field(default_factory=dict)

    def figures(self) -> "dict[str, Figure]":
        """The figures "roc", "calibration", "decision" and, of a single tree, "tree", as Matplotlib objects."""
        return outputs().draw_training(self)

    def save(self, file: AnyPath, *, force: bool = False) -> list[Path]:
        """Write the model and, beside it, each figure as FILE-NAME.png. Returns the paths. `force` replaces them."""
        return outputs().save_training(self, Path(file), force=force)

    def _blocks(self) -> Iterable[Any]:
        return outputs().text.of_training(self)


def train(
    cohort: TrainingSet, *, name: str, learner: str, bootstrap: int, monotone: bool, trust_region: bool, seed: int
) -> Training:
    if learner != "auto" and learner not in _LEARNERS:
        raise InputError(
            f"There is no learner '{learner}'{did_you_mean(learner, _LEARNERS)}. Use auto, {', '.join(_LEARNERS)}."
        )
    if not 0 <= bootstrap <= 1000:
        raise InputError(f"A bootstrap of {bootstrap} models is not usable. Give 2 to 1000, or 0 for a single model.")
    inputs, events = cohort.inputs, cohort.events

    weights = cohort.follow_up.weights if cohort.follow_up else None

    def select(rows: np.ndarray) -> Selection:
        rows = rows if weights is None else rows[weights[rows] > 0]
        return select_model(
            inputs.iloc[rows],
            events[rows],
            learners=list(_LEARNERS.values()) if learner == "auto" else [_LEARNERS[learner]],
            increasing=list(cohort.dose) if monotone else [],
            members=bootstrap,
            seed=seed,
            weights=None if weights is None else weights[rows],
        )

    # Selection runs again inside each fold, or the best of many candidates would be judged on the rows that chose it.
    splits = folds(events, classify=True, seed=seed + 1)
    risks = np.zeros(len(events))
    for number, (training, test) in enumerate(splits):
        progress.report("Training", number / (len(splits) + 1))
        risks[test] = select(training).model.predict(inputs.iloc[test])
    progress.report("Training", len(splits) / (len(splits) + 1))
    final, validation = (
        select(np.arange(len(events))),
        Validation(risks, events, cohort.follow_up, name, cohort.simulated),
    )
    chosen = next(key for key, value in _LEARNERS.items() if value == final.learner)

    warnings = []
    if validation.auc_interval[0] <= 0.5:
        warnings.append("The model is no better than chance: the interval of its AUC includes 0.5 or lies below it.")
    elif validation.brier > validation.brier_of_prevalence:
        warnings.append("The model is worse than none: giving each patient the cohort's rate has a lower Brier score.")
    if monotone and chosen == "network":
        warnings.append("A network cannot be held monotone, so its risk may fall as a dose rises.")
    for column in cohort.dose:
        ends = [final.model.predict(inputs.assign(**{column: value})) for value in inputs[column].quantile([0, 1])]
        if np.ptp(ends, axis=0).max() < 1e-9:
            warnings.append(f"The risk does not depend on {column}, so no plan can lower it that way.")
    numeric, is_one_fit = inputs.select_dtypes(float), chosen == "logistic" and len(final.model.members) == 1
    model = RiskModel(
        name=name,
        predictor=final.model,
        dose=cohort.dose,
        context=cohort.context,
        outcome=cohort.outcome,
        source=f"{chosen}{(f', {bootstrap} bootstrap fits' if bootstrap else '')}; trained on {validation.patients}",
        limits=" ".join(["Not validated outside its cohort.", *cohort.warnings, *warnings]),
        convention="The doses of its training table, unconverted.",
        simulated=cohort.simulated,
        ranges={column: (float(values.min()), float(values.max())) for column, values in numeric.items()},
        trust_points={c: tuple(values.fillna(values.median())) for c, values in numeric.items() if trust_region},
        validation=f"Nested cross-validation: {validation.measures}",
        grade=cohort.grade,
        uncertainty=of_logistic_fit(final.model, inputs, events, weights) if is_one_fit else None,
    )
    errors = {key.replace("linear", "logistic"): value for key, value in final.errors.items()}
    warnings = [*model.warnings_for({}), *cohort.warnings, *warnings, *model.falling_warnings(dict(inputs.items()))]
    ratios = _odds_ratios(cohort, model) if chosen == "logistic" else {}
    return Training(model, chosen, validation, errors, tuple(warnings), ratios)


class OddsRatio(NamedTuple):
    model: float
    value: float
    interval: tuple[float, float]


def _odds_ratios(cohort: TrainingSet, model: RiskModel) -> dict[str, OddsRatio]:
    """For one unit more of each number, and for each category against the commonest."""
    inputs, columns, changes = cohort.inputs, {}, {}
    usual = {name: own.median() if own.dtype == float else own.mode()[0] for name, own in inputs.items()}
    for name, own in inputs.fillna(usual).items():
        if own.dtype == float:
            columns[name], changes[name] = own.to_numpy(), {name: usual[name] + 1}
        for category in () if own.dtype == float else sorted(set(own) - {usual[name]}):
            label = f"{name} {category} against {usual[name]}"
            columns[label], changes[label] = (own == category).to_numpy(float), {name: category}
    design = np.column_stack(list(columns.values()))
    spread = design.std(axis=0)
    fitted = logistic_fit(
        (design - design.mean(axis=0)) / spread, cohort.events, cohort.follow_up.weights if cohort.follow_up else None
    )

    def score(row: dict[str, Any]) -> float:
        return float(np.mean([member.form.scores(member.encode(row)) for member in model.predictor.members]))

    ratios = {}
    for k, (label, change) in enumerate(changes.items()):
        with np.errstate(over="ignore"):
            value, low, high = np.exp(np.r_[fitted.values[k + 1], fitted.interval(k + 1)] / spread[k]).tolist()
        ratios[label] = OddsRatio(float(np.exp(score(usual | change) - score(usual))), value, (low, high))
    return ratios
