"""Optimisation with constraint learning: fitted models as constraints and objectives of CVXPY problems.

embedded = embed(estimator, x, bounds=(lower, upper))
solve(cvxpy.Problem(objective, [*embedded.constraints, *embedded.at_most(0.2)]))
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rtocl.ocl._embed import Embedding, embed
    from rtocl.ocl._ensemble import Ensemble
    from rtocl.ocl._predictor import Predictor
    from rtocl.ocl._recourse.answers import Counterfactual, radius_for
    from rtocl.ocl._recourse.explainer import Explainer
    from rtocl.ocl._recourse.rules import Rules
    from rtocl.ocl._schema import from_json, to_json
    from rtocl.ocl._selection import bootstrap, select_model
    from rtocl.ocl._sklearn import from_sklearn
    from rtocl.ocl._solving import solve
    from rtocl.ocl._trust import TrustRegion

__all__ = [
    "Counterfactual",
    "Embedding",
    "Ensemble",
    "Explainer",
    "Predictor",
    "Rules",
    "TrustRegion",
    "bootstrap",
    "embed",
    "from_json",
    "from_sklearn",
    "radius_for",
    "select_model",
    "solve",
    "to_json",
]
# Lightest first: predicting needs neither CVXPY nor scikit-learn, and each takes a second to import.
_MODULES = ("_schema", "_solving", "_embed", "_trust", "_recourse.explainer", "_recourse.answers", "_selection")


def __getattr__(name: str) -> Any:
    if name in __all__:
        modules = (import_module(f"{__name__}.{module}") for module in _MODULES)
        return next(getattr(module, name) for module in modules if hasattr(module, name))
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
