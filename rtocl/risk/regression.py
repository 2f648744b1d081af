"""Maximum likelihood for a yes or no, by Fisher scoring (McCullagh and Nelder, Generalized Linear Models, 1989)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from rtocl._runtime.arrays import Floats, Ints

Z_95 = 1.959964
_STEP = 1e-5


@dataclass(frozen=True, eq=False)
class Fit:
    """A standard error is infinite where the data do not determine the parameter."""

    values: Floats
    errors: Floats
    log_likelihood: float
    covariance: Floats

    def interval(self, k: int) -> tuple[float, float]:
        """Wald's, at 95%."""
        return float(self.values[k] - Z_95 * self.errors[k]), float(self.values[k] + Z_95 * self.errors[k])


def fit(risks_of: Callable[[Floats], Floats], start: Floats, events: Ints, weights: Floats | None) -> Fit:
    """The parameters under which the events are most likely. With weights, the errors are the sandwich estimate."""
    shares, values = np.ones(len(events)) if weights is None else weights, np.array(start, dtype=float)

    def risks(at: Floats) -> Floats:
        return np.clip(risks_of(at), 1e-12, 1 - 1e-12)

    def likelihood(at: Floats) -> float:
        return float(shares @ np.log(np.where(events, own := risks(at), 1 - own)))

    for _ in range(50):
        now = risks(values)
        slopes = np.column_stack(
            [risks(values + step) - risks(values - step) for step in _STEP * np.eye(len(values))]
        ) / (2 * _STEP)
        weighted = slopes * (shares / (now * (1 - now)))[:, None]
        scores, information = weighted * (events - now)[:, None], weighted.T @ slopes
        inverse = np.linalg.inv(information + 1e-9 * np.eye(len(values)))
        step, before = inverse @ scores.sum(axis=0), likelihood(values)
        while likelihood(values + step) < before and np.abs(step).max() > 1e-9:
            step /= 2
        values += step
        if np.abs(step).max() < 1e-7:
            break
    covariance = inverse if weights is None else inverse @ scores.T @ scores @ inverse
    errors = np.where(np.diag(inverse) > 1e4, np.inf, np.sqrt(np.abs(np.diag(covariance))))
    return Fit(values, errors, likelihood(values), covariance)


def logistic_fit(columns: Floats, events: Ints, weights: Floats | None, offset: Floats | float = 0.0) -> Fit:
    """The intercept comes first."""
    design = np.column_stack([np.ones(len(events)), columns])
    return fit(lambda values: special.expit(offset + design @ values), np.zeros(design.shape[1]), events, weights)
