"""What the rest of rtocl may use of constraint learning. It is not public, and may change."""

# ruff: noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING, Any

from rtocl.ocl._encoding import Column, by_input, is_missing, listed
from rtocl.ocl._ensemble import Ensemble, Model, allowed_violations
from rtocl.ocl._network import Layer, Network
from rtocl.ocl._pipelines import plain
from rtocl.ocl._predictor import Link, Predictor
from rtocl.ocl._sklearn import from_sklearn
from rtocl.ocl._trees import Tree, Trees, middle_edge
from rtocl.ocl._types import Category

if TYPE_CHECKING:
    from rtocl.ocl._embed import Embedding, embed, underestimate
    from rtocl.ocl._extremes import parting_plane, worst_point
    from rtocl.ocl._learners import logistic_regression
    from rtocl.ocl._recourse.answers import Counterfactual
    from rtocl.ocl._recourse.explainer import Explainer
    from rtocl.ocl._recourse.rules import Rules
    from rtocl.ocl._schema import PredictorData, model_of
    from rtocl.ocl._selection import Selection, folds, select_model
    from rtocl.ocl._solving import check_installed, solve, solve_linear

# These load on first use, because CVXPY and scikit-learn each take a second to import.
_LAZY = {
    "_embed": ("Embedding", "embed", "underestimate"),
    "_extremes": ("parting_plane", "worst_point"),
    "_learners": ("logistic_regression",),
    "_recourse.answers": ("Counterfactual",),
    "_recourse.explainer": ("Explainer",),
    "_recourse.rules": ("Rules",),
    "_schema": ("PredictorData", "model_of"),
    "_selection": ("Selection", "folds", "select_model"),
    "_solving": ("check_installed", "solve", "solve_linear"),
}


def __getattr__(name: str) -> Any:
    for module, names in _LAZY.items():
        if name in names:
            return getattr(import_module(f"rtocl.ocl.{module}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
