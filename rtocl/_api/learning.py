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
from rtocl.adaptation.prediction import predict_one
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
        brier_scores: That by which each candidate was judged.
    """

    model: RiskModel
    learner: str
    validation: "Validation"
    brier_scores: Mapping[str, float]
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
    from rtocl.risk import training, training_set  # pandas and scikit-learn are slow to import

    if seed < 0:
        raise InputError(f"The seed must be 0 or more, not {seed}.")
    if fractions is not None and fractions < 1:
        raise InputError(f"A course has at least 1 fraction, not {fractions}.")
    patients = training_set.make_training_set(
        as_table(table, [outcome, *dose, *(features or ())]), outcome, dose, features
    )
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
    if isinstance(subject, Plan | Treatment):
        prediction = predict_one(subject, model, context or {})
        risks, doubts = np.array([prediction.risk]), prediction.doubts
    else:
        inputs = as_table(subject, model.predictor.used).inputs(model, context or {})
        risks, doubts = model.predict(inputs), model.doubts(inputs)
    for doubt in [*doubts, *model.ceiling_doubts(risks.tolist())]:
        warnings.warn(doubt, stacklevel=2)
    return risks


def validate(model: RiskModel, table: Any, *, outcome: str, context: Mapping[str, Any] | None = None) -> "Validation":
    """A model against the known outcomes of a table, as for `predict_risk`. The result is as `Training.validation`."""
    from rtocl.risk.validation import Validation

    rows = as_table(table, model.predictor.used)
    risks, events = predict_risk(model, rows, context=context), rows.events(outcome)
    known = ~np.isnan(events)
    if min(np.sum(events == 0), np.sum(events == 1)) < 2:
        raise InputError(f"Validation needs at least 2 rows with {outcome} and 2 without.")
    return Validation(risks[known], events[known].astype(int))
