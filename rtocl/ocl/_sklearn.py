"""From a fitted scikit-learn estimator to a predictor, with its scalers folded into the parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rtocl.errors import InputError
from rtocl.ocl._encoding import Column
from rtocl.ocl._network import Layer, Network
from rtocl.ocl._pipelines import Traced, class_name, plain, trace
from rtocl.ocl._predictor import Link, Predictor
from rtocl.ocl._trees import Tree, Trees
from rtocl.ocl._types import Floats

_Converted = tuple[Network | Trees, Link]


def from_sklearn(estimator: Any, inputs: Sequence[str] | None = None) -> Predictor:
    """Convert a fitted estimator or pipeline.

    Args:
        inputs: Names for the columns of a model fitted on an array. The default is x0, x1, and so on.
    """
    from sklearn.exceptions import NotFittedError
    from sklearn.utils.validation import check_is_fitted

    steps: list[Any] = []
    final = estimator
    while class_name(final) == "Pipeline" or hasattr(final, "best_estimator_"):
        if hasattr(final, "best_estimator_"):
            final = final.best_estimator_
        else:
            steps, final = steps + [step for _, step in final.steps[:-1]], final.steps[-1][1]
    if (name := class_name(final)) not in _FAMILIES:
        raise InputError(f"{name} cannot be embedded in an optimisation problem. Use one of: {', '.join(_FAMILIES)}.")
    try:
        check_is_fitted(final)
    except NotFittedError:
        raise InputError(f"This {name} is not fitted. Call fit first.") from None

    first = next(step for step in (*steps, final) if step is not None and not isinstance(step, str))
    seen = getattr(first, "feature_names_in_", [f"x{i}" for i in range(first.n_features_in_)])
    names = tuple(map(str, seen if inputs is None else inputs))
    if len(set(names)) != len(seen) or len(names) != len(seen):
        raise InputError(f"The model has {len(seen)} inputs. Give as many different names, not {list(names)}.")
    columns = [Traced(Column(name)) for name in names]
    for step in steps:
        columns = trace(step, columns)
    classes = tuple(map(plain, getattr(final, "classes_", ())))
    if len(classes) not in (0, 2):
        raise InputError(f"This {name} has {len(classes)} classes. Fit it to an outcome with two.")
    form, link = _FAMILIES[name](final, columns)
    return Predictor(names, tuple(traced.column for traced in columns), form, link, classes)


def _layers(weights: Sequence[Floats], biases: Sequence[Any], columns: Sequence[Traced]) -> Network:
    slope, offset = np.array([traced.affine for traced in columns]).T
    layers = [Layer(np.array(w, dtype=float), np.zeros(w.shape[1]) + b) for w, b in zip(weights, biases, strict=True)]
    first = layers[0]
    return Network((Layer(slope[:, None] * first.weights, first.bias + offset @ first.weights), *layers[1:]))


def _linear(link: Link) -> Callable[[Any, Sequence[Traced]], _Converted]:
    def convert(model: Any, columns: Sequence[Traced]) -> _Converted:
        return _layers([np.atleast_2d(model.coef_).T], [model.intercept_], columns), link

    return convert


def _raw_thresholds(column: np.ndarray, threshold: Floats, columns: Sequence[Traced], dtype: type) -> Floats:
    """For each split, the largest raw float64 that goes left.

    scikit-learn scales a value, rounds it to `dtype`, and then compares. That is monotone, so bisection over the
    ordered bit patterns of float64 finds the exact border, and the tree needs neither scaler nor rounding afterwards.
    """

    def as_float(ordinal: np.ndarray) -> Floats:
        return np.asarray(np.sign(ordinal) * np.abs(ordinal).view(np.float64))

    raw = np.zeros(len(column))
    largest = np.array(np.finfo(float).max).view(np.int64)
    for j in np.unique(column[column >= 0]):
        wanted, back = np.unique(threshold[column == j], return_inverse=True)
        low, high = np.full(len(wanted), -largest), np.full(len(wanted), largest)
        with np.errstate(over="ignore"):
            for _ in range(65):
                middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
                goes_left = columns[j].apply(as_float(middle)).astype(dtype) <= wanted
                low, high = np.where(goes_left, middle, low), np.where(goes_left, high, middle - 1)
        raw[column == j] = as_float(low)[back]
    return raw


def _decision_tree(model: Any, columns: Sequence[Traced]) -> _Converted:
    tree = model.tree_
    column = np.where(tree.children_left < 0, -1, tree.feature)
    converted = Tree(
        column,
        _raw_thresholds(column, tree.threshold, columns, np.float32),
        tree.children_left.copy(),
        tree.children_right.copy(),
        tree.missing_go_to_left.astype(bool),
        tree.value[:, 0, -1:].copy(),
    )
    return Trees((converted,), np.zeros(1), takes_missing=True), "identity"


_FAMILIES: dict[str, Callable[[Any, Sequence[Traced]], _Converted]] = {
    "LinearRegression": _linear("identity"),
    "LogisticRegression": _linear("logistic"),
    "DecisionTreeClassifier": _decision_tree,
    "DecisionTreeRegressor": _decision_tree,
}
