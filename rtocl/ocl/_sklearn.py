"""From fitted scikit-learn estimators and pipelines to predictors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rtocl.errors import InputError
from rtocl.ocl._boosters import BOOSTERS, booster_inputs
from rtocl.ocl._comparison import Library, compare
from rtocl.ocl._encoding import Column
from rtocl.ocl._ensemble import Ensemble, Model
from rtocl.ocl._families import FAMILIES
from rtocl.ocl._network import Layer, Network
from rtocl.ocl._pipelines import Traced, class_name, plain, trace
from rtocl.ocl._predictor import Predictor
from rtocl.ocl._statsmodels import from_statsmodels
from rtocl.ocl._trees import Trees


def from_sklearn(estimator: Any, inputs: Sequence[str] | None = None) -> Model:
    """Convert a fitted estimator, pipeline or parameter search. A list of them gives an `Ensemble`.

    Models of XGBoost and LightGBM, and the binomial results of statsmodels, are taken too.
    The result holds only numbers, and needs nothing of scikit-learn. It is compared with the estimator's own
    predictions, on made-up rows. What is converted already is passed through.

    Args:
        estimator: A fitted scikit-learn estimator or pipeline, a `Predictor` or an `Ensemble`. A list is an ensemble.
        inputs: Names for the columns of a model fitted on an array. The default is x0, x1, and so on.

    Returns:
        A `Predictor` or an `Ensemble`.

    Raises:
        InputError: If it is not fitted, its family or a step cannot be embedded, or the result predicts
            otherwise than it does.

    Example:
        >>> from sklearn.linear_model import LinearRegression
        >>> fitted = LinearRegression().fit([[0], [1]], [1, 3])
        >>> ocl.from_sklearn(fitted, ["dose"]).inputs
        ('dose',)
    """
    if isinstance(estimator, Predictor | Ensemble):
        return estimator
    if isinstance(estimator, list | tuple):
        return Ensemble(tuple(member for each in estimator for member in from_sklearn(each, inputs).members))
    if type(estimator).__module__.startswith("statsmodels."):
        return from_statsmodels(estimator, inputs)
    model, seen = unchecked(estimator, inputs)
    compare(model, _library(estimator, model.members[0]), seen, type(_unwrap(estimator)[1]).__name__)
    return model


def unchecked(estimator: Any, inputs: Sequence[str] | None = None) -> tuple[Model, list[Traced]]:
    """The conversion alone, and the columns at every stage of its pipeline."""
    fitted = _fitted_inputs(estimator)
    names = tuple(map(str, fitted if inputs is None else inputs))
    if not len(set(names)) == len(names) == len(fitted):
        raise InputError(f"The model has {len(fitted)} inputs. Give as many different names, not {', '.join(names)}.")
    seen = [Traced(Column(name)) for name in names]
    members = _convert(estimator, names, list(seen), seen)
    return members[0] if len(members) == 1 else Ensemble(tuple(members)), seen


def _fitted_inputs(estimator: Any) -> list[str]:
    steps, final = _unwrap(estimator)
    first = next(step for step in (*steps, final) if step is not None and not isinstance(step, str))
    if not (seen := booster_inputs(first)) and not hasattr(first, "n_features_in_"):
        raise InputError(f"This {type(first).__name__} is not a fitted scikit-learn estimator. Call fit first.")
    return seen or list(getattr(first, "feature_names_in_", [f"x{i}" for i in range(first.n_features_in_)]))


def _library(estimator: Any, converted: Predictor) -> Library:
    """The method of the estimator that gives what its conversion calls the outcome."""
    if class_name(estimator).endswith(".Booster"):
        method = "inplace_predict" if hasattr(estimator, "inplace_predict") else "predict"
    else:
        method = "decision_function" if converted.margin_only else "predict_proba" if converted.classes else "predict"
    # A library takes a table with any names for an array.
    names = _fitted_inputs(estimator)
    return lambda frame: getattr(estimator, method)(frame.set_axis(names, axis=1))


def _unwrap(estimator: Any) -> tuple[list[Any], Any]:
    """The preprocessing steps and the final estimator."""
    if hasattr(estimator, "best_estimator_"):
        return _unwrap(estimator.best_estimator_)
    if class_name(estimator) != "Pipeline":
        return [], estimator
    steps, final = _unwrap(estimator.steps[-1][1])
    return [*(step for _, step in estimator.steps[:-1]), *steps], final


def _convert(estimator: Any, names: tuple[str, ...], columns: list[Traced], seen: list[Traced]) -> list[Predictor]:
    steps, final = _unwrap(estimator)
    for step in steps:
        columns = trace(step, columns, seen)
    name = class_name(final)
    if name == "CalibratedClassifierCV":
        return [_calibrated(each, names, columns, seen) for each in final.calibrated_classifiers_]
    if name not in FAMILIES | BOOSTERS:
        raise InputError(
            f"{name} cannot be embedded in an optimisation problem. Use one of: {', '.join(FAMILIES)}, XGBoost, "
            "LightGBM."
        )
    if not (booster_inputs(final) or hasattr(final, "n_features_in_")):
        raise InputError(f"This {name} is not fitted. Call fit first.")
    converted = (FAMILIES | BOOSTERS)[name](final, columns)
    classes = tuple(map(plain, getattr(final, "classes_", ())))
    if name.endswith(".Booster") and converted.link in ("logistic", "softmax") and isinstance(converted.form, Trees):
        classes = tuple(range(max(len(converted.form.bias), 2)))
    predictor = Predictor(
        names,
        tuple(traced.column for traced in columns),
        converted.form,
        converted.link,
        classes,
        1 if len(classes) == 2 else None,
        converted.margin_only,
    )
    if len(classes) == 1 or (not classes and predictor.outputs > 1):
        raise InputError(
            f"This {name} has {'one class' if classes else 'several outputs'}. Fit it to one outcome that varies."
        )
    return [predictor]


def _calibrated(calibrated: Any, names: tuple[str, ...], columns: list[Traced], seen: list[Traced]) -> Predictor:
    """Platt's sigmoid on a linear decision value is a logistic model again."""
    final = _unwrap(calibrated.estimator)[1]
    inner = _convert(calibrated.estimator, names, columns, seen)[0]
    form = inner.form
    if (
        calibrated.method != "sigmoid"
        or inner.outputs > 1
        or not (isinstance(form, Network) and hasattr(final, "coef_"))
    ):
        raise InputError(
            f"CalibratedClassifierCV ({calibrated.method}) of {class_name(final)} cannot be embedded. "
            "Use method='sigmoid' on a linear model of two classes."
        )
    a, b, layer = calibrated.calibrators[0].a_, calibrated.calibrators[0].b_, form.layers[0]
    form = Network((Layer(-a * layer.weights, np.asarray(-a * layer.bias - b)),))
    return replace(inner, form=form, link="logistic", margin_only=False)
