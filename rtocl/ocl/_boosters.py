"""The trees of XGBoost and LightGBM, read from their own dumps. Neither library is imported."""

import itertools
import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from rtocl.ocl._families import Columns, Converted, Nodes, exact_trees, refuse
from rtocl.ocl._predictor import Link
from rtocl.ocl._sparse import Node, SparseTree

_XGBOOST_LINKS: dict[str, Link] = {
    **dict.fromkeys(("binary:logistic", "reg:logistic"), "logistic"),
    **dict.fromkeys(("reg:squarederror", "reg:absoluteerror", "reg:pseudohubererror"), "identity"),
    **dict.fromkeys(("count:poisson", "reg:gamma", "reg:tweedie"), "exp"),
    "multi:softprob": "softmax",
}
_LIGHTGBM_LINKS: dict[str, Link] = {
    **dict.fromkeys(("binary", "cross_entropy"), "logistic"),
    **dict.fromkeys(("regression", "regression_l1", "huber", "quantile"), "identity"),
    **dict.fromkeys(("poisson", "gamma", "tweedie"), "exp"),
    "multiclass": "softmax",
}
_LIGHTGBM_ZERO = float(np.float32(1e-35))
_MOST_SPARSE_NODES = 1_000_000


def _flattened(root: Any, read: Callable[[Any], Node], output: np.ndarray) -> Nodes:
    """Breadth first, with each leaf's value times `output`."""
    queue, rows = [root], list[tuple[int, float, int, int, bool, float]]()
    for node in queue:
        if isinstance(found := read(node), tuple):
            rows.append((found[0], found[1], len(queue), len(queue) + 1, found[2], 0.0))
            queue += found[3:]
        else:
            rows.append((-1, 0.0, -1, -1, False, found))
    column, threshold, left, right, missing_left, value = map(np.array, zip(*rows, strict=True))
    return column, threshold, left, right, missing_left, value[:, None] * output


def _xgboost(model: Any, columns: Columns) -> Converted:
    booster = model.get_booster() if hasattr(model, "get_booster") else model
    if booster is not model and (best := booster.attr("best_iteration")):  # a Booster itself predicts with all trees
        booster = booster[: int(best) + 1]
    learner = json.loads(booster.save_raw("json"))["learner"]
    objective, settings = learner["objective"]["name"], learner["learner_model_param"]
    if learner["gradient_booster"]["name"] != "gbtree" or "weight_drop" in learner["gradient_booster"]:
        raise refuse(model, "this booster", "Use booster='gbtree', without dropout.")
    if objective not in _XGBOOST_LINKS or int(settings["num_target"]) > 1:
        raise refuse(model, f"the objective {objective}", f"Fit one outcome, with one of {', '.join(_XGBOOST_LINKS)}.")
    if not np.isnan(getattr(model, "missing", np.nan)):
        raise refuse(model, f"missing={model.missing}", "Mark missing values as NaN.")
    dump, link = learner["gradient_booster"]["model"], _XGBOOST_LINKS[objective]
    unit, counter = np.eye(max(int(settings["num_class"]), 1)), itertools.count()

    def nodes(tree: dict[str, Any], output: int) -> Nodes:
        if any(tree["split_type"]) or int(tree["tree_param"]["size_leaf_vector"]) > 1:
            raise refuse(model, "native categories or vector leaves", "Encode categories with OneHotEncoder.")

        def read(i: int) -> Node:
            number, left = np.float32(tree["split_conditions"][i]), tree["left_children"][i]
            below = float(np.nextafter(number, np.float32(-np.inf)))  # it goes left if x < number
            split = tree["split_indices"][i], below, bool(tree["default_left"][i]), left, tree["right_children"][i]
            return float(number) if left < 0 else split

        def read_dense(key: Any) -> Node:
            if next(counter) > _MOST_SPARSE_NODES:
                raise refuse(
                    model, "so many splits on sparse columns", "Fit it with OneHotEncoder(sparse_output=False)."
                )
            return dense.read(key)

        if not any(each.sparse for each in columns):
            return _flattened(0, read, unit[output])
        dense = SparseTree(list(map(read, range(len(tree["left_children"])))), columns)
        return _flattened(dense.root, read_dense, unit[output])

    start = np.array(settings["base_score"].strip("[]").split(","), dtype=float) + np.zeros(len(unit))
    start = special.logit(start) if link == "logistic" else np.log(start) if link == "exp" else start
    return Converted(exact_trees(list(map(nodes, dump["trees"], dump["tree_info"])), columns, np.float32, start), link)


def _lightgbm(model: Any, columns: Columns) -> Converted:
    dump = getattr(model, "booster_", model).dump_model()
    objective, *options = dump.get("objective", "custom").split()
    if objective not in _LIGHTGBM_LINKS or "sqrt" in options:
        raise refuse(model, f"the objective {objective}", f"Use one of {', '.join(_LIGHTGBM_LINKS)}.")
    if any(dump.get("pandas_categorical") or ()):
        raise refuse(model, "native categorical features", "Encode them with OneHotEncoder.")

    def read(node: dict[str, Any]) -> Node:
        if "leaf_const" in node or node.get("decision_type") == "==" or node.get("missing_type") == "Zero":
            raise refuse(model, "linear_tree, zero_as_missing or native categories", "Fit it without them.")
        if "leaf_value" in node:
            return float(node["leaf_value"])
        threshold = node["threshold"]
        missing_left = node["default_left"] if node["missing_type"] == "NaN" else threshold >= 0  # else it counts as 0
        threshold = np.nextafter(threshold, -1) if threshold == -_LIGHTGBM_ZERO else threshold  # as does this value
        return node["split_feature"], threshold, missing_left, node["left_child"], node["right_child"]

    outputs, trees = dump["num_tree_per_iteration"], dump["tree_info"]
    steepness = re.search(r"sigmoid:(\S+)", dump["objective"])
    unit = np.eye(outputs) * (float(steepness[1]) if steepness else 1)
    unit /= len(trees) / outputs if dump["average_output"] else 1
    nodes = [_flattened(tree["tree_structure"], read, unit[i % outputs]) for i, tree in enumerate(trees)]
    return Converted(exact_trees(nodes, columns, np.float64, np.zeros(outputs)), _LIGHTGBM_LINKS[objective])


BOOSTERS = {
    **{f"xgboost.sklearn.XGB{name}": _xgboost for name in ("Classifier", "Regressor", "RFClassifier", "RFRegressor")},
    **{f"lightgbm.sklearn.LGBM{name}": _lightgbm for name in ("Classifier", "Regressor")},
    "xgboost.core.Booster": _xgboost,
    "lightgbm.basic.Booster": _lightgbm,
}


def booster_inputs(model: Any) -> list[str] | None:
    """The input names of a fitted model of these libraries, with x0, x1 and so on for an array's. None for others."""
    library = type(model).__module__.partition(".")[0]
    if library not in ("xgboost", "lightgbm") or not getattr(model, "__sklearn_is_fitted__", lambda: True)():
        return None
    if library == "xgboost":
        booster = model.get_booster() if hasattr(model, "get_booster") else model
        return booster.feature_names or [f"x{i}" for i in range(booster.num_features())]
    return [re.sub(r"^Column_(?=\d+$)", "x", name) for name in getattr(model, "booster_", model).feature_name()]
