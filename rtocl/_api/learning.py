"""Training risk models, and predicting with them."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rtocl._api.common import AnyPath, promote
from rtocl._api.models import RiskModel
from rtocl._api.plans import Plan
from rtocl._arrays import Floats
from rtocl.adaptation.applied import apply
from rtocl.adaptation.comparison import known_context
from rtocl.adaptation.requests import RiskLimit
from rtocl.dose.treatment import Treatment
from rtocl.errors import InputError
from rtocl.io.model_file import write_model
from rtocl.io.staging import check_files, staged_file
from rtocl.io.table_file import read_table
from rtocl.risk.simulation import simulate_cohort as simulate_cohort
from rtocl.risk.table import Table

if TYPE_CHECKING:
    from rtocl.risk.validation import Validation

_FIGURES = ("roc", "calibration", "tree")


@dataclass(frozen=True, eq=False)
class Training:
    """The result of `train`.

    Attributes:
        learner: The learner that was used, or that won.
        validation: `auc`, `auc_interval`, `brier`, `calibration_slope` and `observed_over_expected`, from risks that
            were predicted for each patient by a model chosen, tuned and fitted without that patient.
        errors: The Brier score by which each candidate was judged.
    """

    model: RiskModel
    learner: str
    validation: "Validation"
    errors: Mapping[str, float]
    warnings: tuple[str, ...]

    def save(self, file: AnyPath, *, force: bool = False) -> list[Path]:
        """Write the model, and beside it FILE-roc.png, FILE-calibration.png and, of a tree, FILE-tree.png."""
        from rtocl.report import models as figures

        model_path, roc, calibration, tree = check_training_target(file, force=force)
        paths = [model_path, roc, calibration, *[tree] * figures.is_single_tree(self.model)]
        with ExitStack() as stack:
            staged = [stack.enter_context(staged_file(path)) for path in paths]
            write_model(self.model, staged[0])
            figures.draw_roc(self.model, self.validation, staged[1])
            figures.draw_calibration(self.model, self.validation, staged[2])
            if tree in paths:
                figures.draw_tree(self.model, staged[3])
        if tree not in paths:
            tree.unlink(missing_ok=True)  # it would show the model that was replaced
        return paths


def check_training_target(file: AnyPath, *, force: bool) -> list[Path]:
    """The files that `Training.save` may write, once it is clear that it may."""
    path = Path(file)
    paths = [path, *(path.parent / f"{path.stem}-{figure}.png" for figure in _FIGURES)]
    check_files(paths, force=force)
    return paths


def as_table(table: Any, expected: Collection[str]) -> Table:
    if isinstance(table, Table):
        return table
    return read_table(Path(table), expected) if isinstance(table, str | PathLike) else Table.of(table)


def train(
    table: Any,
    *,
    outcome: str,
    dose: Mapping[str, str],
    features: Sequence[str] | None = None,
    learner: str = "auto",
    bootstrap: int = 0,
    monotone: bool = True,
    trust_region: bool = False,
    fractions: int | None = None,
    name: str = "trained",
    seed: int = 0,
) -> Training:
    """Learn a risk model from a cohort, and validate it by nested cross-validation.

    Args:
        table: A CSV or Excel file, or a DataFrame, with a row for each patient.
        outcome: The column that says, as 0 and 1 or no and yes, who had the outcome.
        dose: For each dose column, its plan metric, such as "Thyroid:Dmean:cGy".
        features: The context columns. By default, all others but identifiers.
        learner: "logistic", "svm", "tree", "forest", "boosting", "network", or "auto" for the best of them.
        bootstrap: If not 0, the model is an ensemble of this many fits to resampled cohorts.
        monotone: Whether risk must not fall as a dose rises. A network cannot be held to that.
        trust_region: Keeps every patient's numeric inputs in the model, so that plans can be held among them.
        fractions: The cohort's usual number of fractions. Plans far from it then get a warning.
    """
    from rtocl.risk import cohort, training  # pandas and scikit-learn are slow to import

    if seed < 0:
        raise InputError(f"The seed must be 0 or more, not {seed}.")
    if fractions is not None and fractions < 1:
        raise InputError(f"A course has at least 1 fraction, not {fractions}.")
    patients = cohort.make_cohort(as_table(table, [outcome, *dose, *(features or ())]), outcome, dose, features)
    trained = training.train(
        patients,
        name=name,
        learner=learner,
        bootstrap=bootstrap,
        monotone=monotone,
        trust_region=trust_region,
        seed=seed,
    )
    return promote(Training, replace(trained, model=promote(RiskModel, replace(trained.model, fractions=fractions))))


def predict_risk(model: RiskModel, subject: Any, *, context: Mapping[str, Any] | None = None) -> Floats:
    """The risk of a `Plan` or a `Treatment`, or of each row of a CSV file, an Excel file or a DataFrame.

    Warns of missing values, of values outside the training range, and of a model of simulated patients.

    Args:
        context: Facts about the patient. For a table, they hold for every row, in place of a column.
    """
    if isinstance(subject, Plan):
        known = known_context([subject], [model], context or {})
        (applied,), doubts = apply(subject.case.evaluator, [], [RiskLimit(model, 1)], known)
        risks = np.array([applied.value(applied.inputs(subject.case.evaluator, subject.dose))])
        doubts += applied.doubts(subject.case, subject.dose)
    elif isinstance(subject, Treatment):
        (applied,), doubts = apply(subject.evaluator, [], [RiskLimit(model, 1)], context or {})
        inputs = applied.inputs(subject.evaluator, subject.dose)
        risks = np.array([applied.value(inputs)])
        doubts += [
            *subject.warnings,
            *subject.uncovered(dict.fromkeys(d.feature.structure for d in model.dose.values())),
        ]
        doubts += model.doubts({**applied.context, **inputs})
        if subject.fractions:  # a prescription is about 5% below the highest dose
            doubts += model.fractionation_doubts(subject.fractions, 0.95 * float(subject.dose.values.max()))
    else:
        inputs = as_table(subject, model.predictor.used).inputs(model, context or {})
        risks, doubts = model.predict(inputs), model.doubts(inputs)
    if any(risk in model.ceilings for risk in risks):
        doubts.append(f"A risk of {model.ceilings[0]:g} by {model.name} means 'at most': the value is not published.")
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return risks


def validate(table: Table, risks: Floats, outcome: str) -> "Validation":
    """The predicted risks of a table's rows, against those of its outcomes that are known."""
    from rtocl.risk.validation import Validation

    events = table.events(outcome)
    known = ~np.isnan(events)
    if min(np.sum(events == 0), np.sum(events == 1)) < 2:
        raise InputError(f"Validation needs at least 2 rows with {outcome} and 2 without.")
    return Validation(risks[known], events[known].astype(int))
