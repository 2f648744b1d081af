"""Choosing a model by cross-validation, and bootstrap ensembles."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone, is_classifier
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.utils import resample
from threadpoolctl import threadpool_limits

from rtocl.errors import InputError
from rtocl.ocl._ensemble import Ensemble, Model
from rtocl.ocl._learners import LEARNERS, Candidate, candidates
from rtocl.ocl._sklearn import from_sklearn, unchecked
from rtocl.ocl._types import Ints

_FOLDS = 5


@dataclass(frozen=True, eq=False)
class Selection:
    """The best learner, refitted to all rows.

    Attributes:
        errors: The cross-validated mean squared error of each candidate; for a classifier, its Brier score. The
            least of them flatters the choice, so it is no estimate of performance.
    """

    model: Model
    learner: str
    errors: Mapping[str, float]


def select_model(
    table: Any,
    outcome: ArrayLike,
    *,
    learners: Collection[str] = LEARNERS,
    increasing: Collection[str] = (),
    members: int = 0,
    seed: int = 0,
    weights: ArrayLike | None = None,
) -> Selection:
    """Fit the learner and settings of least cross-validated error. An outcome of 0 and 1 alone is classified.

    Args:
        table: A DataFrame or an array. Columns of text are categories, and missing values are imputed.
        outcome: A value for each row.
        learners: Of "linear" (elastic net or logistic), "svm", "tree", "forest", "boosting" and "network".
        increasing: Columns that the outcome must not fall with. A network cannot be held to that.
        members: If not 0, the result is an ensemble of this many fits to bootstrap samples.
        seed: The same seed gives the same result.
        weights: How much each row counts, in fitting and in judging.

    Returns:
        An object with the fitted `model`, its `learner`, and each learner's cross-validated error in `errors`.

    Raises:
        InputError: If a learner is not known.

    Example:
        >>> rows = [[i] for i in range(30)]
        >>> ocl.select_model(rows, range(30), learners=["linear", "tree"]).learner
        'linear'
    """
    frame = table if isinstance(table, pd.DataFrame) else pd.DataFrame(np.asarray(table, dtype=float)).add_prefix("x")
    y = np.asarray(outcome, dtype=float)
    if y.shape != (len(frame),) or not np.isfinite(y).all():
        raise InputError(f"Give one finite outcome for each of the {len(frame)} rows.")
    if classify := set(np.unique(y)) == {0, 1}:
        y = y.astype(int)
    if (np.bincount(y).min() if classify else len(y)) < 4:
        raise InputError("Cross-validation needs at least 4 rows, and 4 of each class.")
    frame, shares = frame.reset_index(drop=True), None if weights is None else np.asarray(weights, dtype=float)

    def fit(candidate: Candidate, rows: pd.DataFrame, outcomes: np.ndarray) -> Any:
        own = None if shares is None else shares[rows.index] / shares.mean()
        return candidate.fit(rows, outcomes, classify=classify, increasing=increasing, seed=seed, weights=own)

    choices, errors = candidates(learners), {}
    # On tables this small, threads cost more than they save.
    with threadpool_limits(1):
        for candidate in choices:
            predicted = np.zeros(len(y))
            for train, test in folds(y, classify=classify, seed=seed):
                fitted, rows = fit(candidate, frame.iloc[train], y[train]), frame.iloc[test]
                predicted[test] = fitted.predict_proba(rows)[:, 1] if classify else fitted.predict(rows)
            errors[candidate] = float(np.average((predicted - y) ** 2, weights=shares))
        best = min(choices, key=errors.__getitem__)
        if members:
            first, *others = _resampled(lambda x, y: fit(best, x, y), frame, y, members, 1.0, classify, seed)
            # All are the same pipeline of ours, and comparing one with scikit-learn takes as long as fitting it.
            model: Model = from_sklearn([from_sklearn(first), *(unchecked(each)[0] for each in others)])
        else:
            model = from_sklearn(fit(best, frame, y))
    return Selection(model, best.learner, {str(candidate): error for candidate, error in errors.items()})


def folds(y: np.ndarray, *, classify: bool, seed: int) -> list[tuple[Ints, Ints]]:
    """Training and test rows. Each fold has the classes in the same proportion."""
    count = int(min(_FOLDS, np.bincount(y).min() if classify else len(y)))
    return list((StratifiedKFold if classify else KFold)(count, shuffle=True, random_state=seed).split(y, y))


def bootstrap(
    estimator: Any, table: Any, outcome: ArrayLike, *, members: int, share: float = 1.0, seed: int = 0
) -> Ensemble:
    """Fit copies of a scikit-learn estimator, each to a sample of the rows with replacement.

    Args:
        estimator: The estimator to copy.
        table: A DataFrame or an array.
        outcome: A value for each row.
        members: How many copies.
        share: The size of a sample, as a share of the rows.
        seed: The same seed gives the same result.

    Returns:
        The `Ensemble`.

    Raises:
        InputError: If the estimator cannot be embedded.

    Example:
        >>> from sklearn.linear_model import Ridge
        >>> len(ocl.bootstrap(Ridge(), [[0], [1], [2], [3]], [0, 1, 2, 3], members=3).members)
        3
    """
    stratify = is_classifier(estimator)
    fitted = _resampled(
        lambda x, y: clone(estimator).fit(x, y), table, np.asarray(outcome), members, share, stratify, seed
    )
    return Ensemble(from_sklearn(fitted).members)


def _resampled(
    fit: Callable[[Any, np.ndarray], Any],
    table: Any,
    y: np.ndarray,
    members: int,
    share: float,
    stratify: bool,
    seed: int,
) -> list[Any]:
    if members < 1 or not share > 0:
        raise InputError(f"A bootstrap needs at least 1 member and a positive share, not {members} and {share}.")
    fitted = []
    for state in np.random.default_rng(seed).integers(2**31, size=members).tolist():
        # A sample that is not stratified lets the prevalence vary, as it should, but must keep each class.
        x, sample = resample(table, y, n_samples=round(share * len(y)), random_state=state)
        if stratify and min(np.sum(sample == label) for label in np.unique(y)) < 2:
            x, sample = resample(table, y, n_samples=round(share * len(y)), random_state=state, stratify=y)
        fitted.append(fit(x, sample))
    return fitted
