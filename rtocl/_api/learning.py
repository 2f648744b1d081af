"""Training risk models, and predicting with them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any
from warnings import warn

import numpy as np

from rtocl._runtime.arguments import AnyPath
from rtocl._runtime.arrays import Bools, Floats
from rtocl._runtime.result import Printable
from rtocl.errors import InputError
from rtocl.io.model_file import as_model
from rtocl.io.table_file import as_cohort
from rtocl.risk import recalibration
from rtocl.risk.cohort_table import repeats
from rtocl.risk.model import RiskModel
from rtocl.risk.outcomes import Outcome
from rtocl.risk.simulation import SIMULATED, SOURCE_COLUMN
from rtocl.risk.table import Table
from rtocl.risk.validation import Validation

if TYPE_CHECKING:
    from rtocl.risk.training import Training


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
    time: str | None = None,
    horizon: float | None = None,
    missing: Sequence[float | str] = (),
    units: Mapping[str, str] | None = None,
    sheet: str | None = None,
) -> "Training":
    """Learn a risk model from a cohort, and validate it by nested cross-validation.

    Args:
        table: A CSV, Excel, SPSS or Stata file, or a DataFrame, with a row for each patient.
        outcome: The column that says who had it, as 0 and 1 or no and yes; or a condition such as "grade>=2".
        dose: For each dose column, its plan metric, such as "Thyroid:Dmean:cGy".
        features: The context columns. By default, all others but identifiers.
        learner: "logistic", "svm", "tree", "forest", "boosting", "network", or "auto" for the best of them.
        bootstrap: If not 0, the model is an ensemble of this many fits to resampled cohorts.
        monotone: Whether risk must not fall as a dose rises. A network cannot be held to that.
        trust_region: Keeps every patient's numeric inputs in the model, so that plans can be held among them.
        fractions: The cohort's usual number of fractions. Plans far from it then get a warning.
        name: The model's name in results.
        seed: The same seed gives the same result.
        time: The column with the time to the event or to the last visit, for a censored outcome.
        horizon: The time by which the outcome counts, in that column's unit.
        missing: The codes that stand for a missing value in the table, such as 999. "none" says that there are none.
        units: The unit of columns whose header does not give it, such as `{"mld": "cGy"}`.
        sheet: The sheet of a workbook.

    Returns:
        The `Training`, with the model and its validation.

    Raises:
        InputError: If a column is missing or not usable, or there are too few events.

    Example:
        >>> cohort, dose = rtocl.simulate_cohort(), {"mld": "Lungs-GTV:Dmean"}
        >>> training = rtocl.train(cohort, outcome="rp2", dose=dose, features=["age"], learner="logistic")
        >>> training.model.simulated
        True
    """
    from rtocl.risk import training, training_set  # pandas and scikit-learn are slow to import

    if seed < 0:
        raise InputError(f"The seed must be 0 or more, not {seed}.")
    if fractions is not None and fractions < 1:
        raise InputError(f"A course has at least 1 fraction, not {fractions}.")
    asked = Outcome(outcome, time, horizon)
    rows = as_cohort(table, [*asked.expected, *dose, *(features or ())], missing, units, sheet)
    patients = training_set.make_training_set(rows, asked, dose, features)
    trained = training.train(
        patients,
        name=name,
        learner=learner,
        bootstrap=bootstrap,
        monotone=monotone,
        trust_region=trust_region,
        seed=seed,
    )
    return replace(trained, model=replace(trained.model, fractions=fractions))


def predict_risk(
    model: RiskModel | AnyPath,
    subject: Any,
    *,
    context: Mapping[str, Any] | None = None,
    fractions: int | None = None,
    interval: bool = False,
    missing: Sequence[float | str] = (),
    units: Mapping[str, str] | None = None,
    sheet: str | None = None,
) -> Floats:
    """The risk that a model predicts.

    Warns of missing values, of values outside the training range, and of a model of simulated patients.

    Args:
        model: A `RiskModel`, the name of a published one, or a model file.
        subject: A `Plan`, a `Treatment`, or a table with a column for each of the model's inputs.
        context: Facts about the patient. For a table, they hold for every row, in place of a column.
        fractions: For corrected dose, their number, in place of the plan's or the treatment's own.
        interval: Adds the ends of the 95% interval, of a bootstrap or a covariance, as two more columns.
        missing: The codes that stand for a missing value in the table, such as 999. "none" says that there are none.
        units: The unit of columns whose header does not give it, such as `{"mld": "cGy"}`.
        sheet: The sheet of a workbook.

    Returns:
        An array of probabilities: one for a plan or a treatment, or one for each patient of a table. A patient who
        lacks an input gets NaN.

    Raises:
        InputError: If an input is absent or implausible.

    Example:
        >>> rtocl.predict_risk("rp-quantec-2010", {"mld": [20]}).round(3).tolist()
        [0.206]
    """
    model = as_model(model)
    if isinstance(subject, Printable) and hasattr(subject, "in_fractions"):
        from rtocl.analysis.prediction import predict_one  # a table needs none of the geometry's libraries

        prediction = predict_one(subject.in_fractions(fractions), model, context or {})
        risks, warnings, kept = np.array([prediction.risk]), prediction.warnings, np.ones(1, dtype=bool)
        inputs = prediction.inputs
        if interval and any(isinstance(value, tuple) for value in inputs.values()):
            raise InputError("An interval needs one value of each fact, and no range.")
    elif fractions is not None:
        raise InputError(
            "A table's metrics cannot be corrected for the fractions. Measure them with rtocl features --fractions N."
        )
    else:
        rows = as_cohort(subject, model.predictor.used, missing, units, sheet)
        inputs, kept, warnings = _scored_rows(model, rows, context)
        single = [name for name in inputs if getattr(subject, "dtypes", {}).get(name) == np.float32]
        risks = model.predict(inputs | {name: np.array(inputs[name], dtype=np.float32) for name in single})
    for warning in [*warnings, *model.ceiling_warnings(risks.tolist())]:
        warn(warning, stacklevel=2)
    whole = np.full((len(kept), 3 if interval else 1), np.nan)
    whole[kept] = np.column_stack([risks, model.interval(inputs)]) if interval else risks[:, None]
    return whole if interval else whole[:, 0]


def _scored_rows(
    model: RiskModel, rows: Table, context: Mapping[str, Any] | None
) -> tuple[dict[str, Any], Bools, list[str]]:
    inputs, kept, gaps = rows.complete_inputs(model, context or {})
    corrected = [
        f"{name} is taken as {each.feature}, already corrected."
        for name, each in model.dose.items()
        if each.feature.metric.correction
    ]
    return (
        inputs,
        kept,
        [*rows.warnings, *gaps, *corrected, *model.warnings_for(inputs), *model.falling_warnings(inputs)],
    )


def _validated(
    model: RiskModel, rows: Table, asked: Outcome, context: Mapping[str, Any] | None
) -> tuple[Validation, dict[str, Any]]:
    """Also the inputs of the patients that it is of."""
    known = asked.known(rows)
    if not known.any():
        raise InputError(f"{rows.source}: no row has {asked}. Give the column with the outcome.")
    inputs, kept, warnings = _scored_rows(model, rows := rows.subset(known), context)
    events, follow_up = asked.read(rows := rows.subset(kept))
    if min(np.sum(events == 0), np.sum(events == 1)) < 2:
        raise InputError(f"Validation needs at least 2 rows with {asked} and 2 without.")
    warnings += [f"{np.sum(~known)} rows lack the outcome, and are left out."] if not known.all() else []
    simulated = model.simulated or SIMULATED in rows.columns.get(SOURCE_COLUMN, ())
    return Validation(
        model.predict(inputs), events, follow_up, model.name, simulated, (*warnings, *repeats(rows))
    ), inputs


def validate(
    model: RiskModel | AnyPath,
    table: Any,
    *,
    outcome: str,
    context: Mapping[str, Any] | None = None,
    time: str | None = None,
    horizon: float | None = None,
    missing: Sequence[float | str] = (),
    units: Mapping[str, str] | None = None,
    sheet: str | None = None,
) -> Validation:
    """Compare a model's predictions with known outcomes. It warns of rows left out, and of a model worse than none.

    Args:
        model: A `RiskModel`, the name of a published one, or a model file.
        table: A file or a DataFrame, with a row for each patient.
        outcome: The column that says who had it, as 0 and 1 or no and yes; or a condition such as "grade>=2".
        context: Facts about the patient by name, in the units that the model states.
        time: The column with the time to the event or to the last visit, for a censored outcome.
        horizon: The time by which the outcome counts, in that column's unit.
        missing: The codes that stand for a missing value in the table, such as 999. "none" says that there are none.
        units: The unit of columns whose header does not give it, such as `{"mld": "cGy"}`.
        sheet: The sheet of a workbook.

    Returns:
        The `Validation`.

    Raises:
        InputError: If fewer than two patients have the outcome, or lack it.

    Example:
        >>> rtocl.validate("rp-quantec-2010", rtocl.simulate_cohort(), outcome="rp2").auc > 0.7
        True
    """
    model, asked = as_model(model), Outcome(outcome, time, horizon)
    validation, _ = _validated(model, as_cohort(table, model.predictor.used, missing, units, sheet), asked, context)
    for warning in validation.warnings:
        warn(warning, stacklevel=2)
    return validation


def recalibrate(
    model: RiskModel | AnyPath,
    table: Any,
    *,
    outcome: str,
    context: Mapping[str, Any] | None = None,
    update: str = "auto",
    name: str | None = None,
    time: str | None = None,
    horizon: float | None = None,
    missing: Sequence[float | str] = (),
    units: Mapping[str, str] | None = None,
    sheet: str | None = None,
) -> recalibration.Recalibration:
    """Fit a published or trained model to your own cohort, by its intercept and, if need be, its slope.

    Args:
        model: A `RiskModel`, the name of a published one, or a model file.
        table: A file or a DataFrame, with a row for each patient.
        outcome: The column that says who had it, as 0 and 1 or no and yes; or a condition such as "grade>=2".
        context: Facts that hold for every row, in place of a column.
        update: "intercept"; "slope" for both; or "auto" for the slope too where a test at 5% shows the need.
        name: The new model's name. By default the old one's, with "-recalibrated".
        time: The column with the time to the event or to the last visit, for a censored outcome.
        horizon: The time by which the outcome counts, in that column's unit.
        missing: The codes that stand for a missing value in the table, such as 999. "none" says that there are none.
        units: The unit of columns whose header does not give it, such as `{"mld": "cGy"}`.
        sheet: The sheet of a workbook.

    Returns:
        The `Recalibration`, with the new `model`.

    Raises:
        InputError: If a column is not usable, or there are too few events.

    Example:
        >>> update = rtocl.recalibrate("rp-quantec-2010", rtocl.simulate_cohort(), outcome="rp2")
        >>> round(update.after.observed_over_expected, 3)
        1.0
    """
    model, asked = as_model(model), Outcome(outcome, time, horizon)
    before, inputs = _validated(model, as_cohort(table, model.predictor.used, missing, units, sheet), asked, context)
    return recalibration.recalibrate(model, inputs, before, name or f"{model.name}-recalibrated", update)
