"""How well predicted risks match outcomes that the model has not seen (Steyerberg et al., Epidemiology 21, 2010)."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.result import Folder, Result, outputs
from rtocl.risk.outcomes import FollowUp
from rtocl.risk.regression import Z_95, Fit, logistic_fit


def auc(risks: Floats, events: Ints) -> float:
    return Validation(risks, events).auc


def _share_below(values: Floats, others: Floats, weights: Floats) -> Floats:
    """For each value, the weighted share of the others that lies below it. A tie counts half."""
    order = np.argsort(others)
    before = np.r_[0, np.cumsum(weights[order])] / weights.sum()
    return (
        before[np.searchsorted(others[order], values)] + before[np.searchsorted(others[order], values, "right")]
    ) / 2


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Result):
    """Predicted risks with the observed events. Get one from `validate` or `train`.

    Attributes:
        risks: One for each patient.
        events: 1 for each patient who had the outcome, by the horizon if there is one.
        follow_up: If the outcome is censored. Every measure is then weighted for that.
        remarks: Warnings about the table.

    Example:
        >>> validation = rtocl.validate("rp-quantec-2010", rtocl.simulate_cohort(), outcome="rp2")
        >>> list(validation.figures())
        ['roc', 'calibration', 'decision']
    """

    risks: Floats
    events: Ints
    follow_up: FollowUp | None = None
    model_name: str = ""
    simulated: bool = False
    remarks: tuple[str, ...] = ()

    @cached_property
    def weights(self) -> Floats:
        return np.ones(len(self.events)) if self.follow_up is None else self.follow_up.weights

    @property
    def rate(self) -> float:
        return float(np.average(self.events, weights=self.weights))

    @cached_property
    def _placements(self) -> list[tuple[Floats, Floats]]:
        """For those with the event, and those without: the share of the others that each outranks
        rightly; and weights.
        """
        has, risks, weights = self.events == 1, self.risks, self.weights
        return [
            (_share_below(risks[has], risks[~has], weights[~has]), weights[has]),
            (1 - _share_below(risks[~has], risks[has], weights[has]), weights[~has]),
        ]

    @property
    def auc(self) -> float:
        return float(np.average(self._placements[0][0], weights=self._placements[0][1]))

    @property
    def auc_interval(self) -> tuple[float, float]:
        """A 95% interval from DeLong's variance (Biometrics 44, 1988), on the logit scale."""
        value, variance = self.auc, 0.0
        for shares, weights in self._placements:
            count = np.count_nonzero(weights)
            variance += np.sum((weights * (shares - value)) ** 2) / weights.sum() ** 2 * count / max(count - 1, 1)
        if not 0 < value < 1:
            return value, value
        low, high = special.expit(
            special.logit(value) + np.array([-Z_95, Z_95]) * variance**0.5 / (value * (1 - value))
        )
        return float(low), float(high)

    @property
    def brier(self) -> float:
        return float(np.average((self.risks - self.events) ** 2, weights=self.weights))

    @property
    def brier_of_prevalence(self) -> float:
        """The Brier score of giving every patient the cohort's rate."""
        return self.rate * (1 - self.rate)

    @property
    def observed_over_expected(self) -> float:
        return self.rate / max(float(self.risks.mean()), 1e-12)

    @cached_property
    def _calibration_fits(self) -> tuple[Fit, Fit]:
        logits, weights = special.logit(np.clip(self.risks, 1e-6, 1 - 1e-6)), (self.weights if self.follow_up else None)
        nothing = np.zeros((len(logits), 0))
        return logistic_fit(nothing, self.events, weights, logits), logistic_fit(logits, self.events, weights)

    @property
    def calibration_intercept(self) -> float:
        """What has to be added to the predicted log-odds. Above 0, risks are too low."""
        return float(self._calibration_fits[0].values[0])

    @property
    def calibration_intercept_interval(self) -> tuple[float, float]:
        return self._calibration_fits[0].interval(0)

    @property
    def calibration_slope(self) -> float:
        """From a logistic regression of the events on the predicted log-odds. Below 1, risks are too extreme."""
        return float(self._calibration_fits[1].values[1])

    @property
    def calibration_slope_interval(self) -> tuple[float, float]:
        return self._calibration_fits[1].interval(1)

    def roc(self) -> tuple[Floats, Floats]:
        """False and true positive rates."""
        from sklearn.metrics import roc_curve

        false, true, _ = roc_curve(self.events, self.risks, sample_weight=self.weights)
        return false, true

    def calibration(self) -> Floats:
        """For groups of similar risk: the mean prediction, the observed or Kaplan-Meier rate, and
        its Wilson interval.
        """
        edges = np.quantile(self.risks, np.linspace(0, 1, int(np.clip(len(self.risks) // 40, 3, 10)) + 1)[1:-1])
        group, rows = np.searchsorted(edges, self.risks), []
        for members in (group == each for each in np.unique(group)):
            rate, variance = self.follow_up[members].rate() if self.follow_up else (self.events[members].mean(), 0)
            spread = Z_95**2 / (rate * (1 - rate) / variance if variance else members.sum())
            half = (spread * rate * (1 - rate) + spread**2 / 4) ** 0.5
            rows.append(
                [self.risks[members].mean(), rate, *((rate + spread / 2 + np.array([-half, half])) / (1 + spread))]
            )
        return np.array(rows)

    def net_benefit(self, thresholds: Floats) -> tuple[Floats, Floats]:
        """Of acting on the patients whose risk reaches each threshold t, and of acting on all. It is

            true positives - false positives * t / (1 - t)

        for each patient (Vickers and Elkin, Med Decis Making 26, 2006).
        """
        worth = np.where(self.events[:, None], 1, -thresholds / (1 - thresholds))
        shares = self.weights / self.weights.sum()
        return shares @ (worth * (self.risks[:, None] >= thresholds)), shares @ worth

    @property
    def warnings(self) -> tuple[str, ...]:
        found, (low, high) = list(self.remarks), self.calibration_intercept_interval
        if self.brier > self.brier_of_prevalence:
            found.append(
                "On these patients the model is worse than none: giving each the cohort's rate has a lower Brier score."
            )
        if not low <= 0 <= high:
            found.append(
                f"Its risks are too {'low' if low > 0 else 'high'} here. rtocl recalibrate fits them to a cohort."
            )
        return tuple(found)

    @property
    def patients(self) -> str:
        left = f", {np.sum(self.weights == 0)} not followed to the horizon" if self.follow_up else ""
        return (
            f"{len(self.events)} {'simulated ' if self.simulated else ''}patients, "
            f"{self.events.sum()} with the outcome{left}"
        )

    @property
    def measures(self) -> str:
        def interval(ends: tuple[float, float], digits: int) -> str:
            return (
                f"95% interval {ends[0]:.{digits}f} to {ends[1]:.{digits}f}"
                if np.isfinite(ends).all()
                else "not determined"
            )

        return (
            f"AUC {self.auc:.3f} ({interval(self.auc_interval, 3)}); Brier score {self.brier:.3f} "
            f"({self.brier_of_prevalence:.3f} without a model); "
            f"calibration intercept {self.calibration_intercept:.2f} "
            f"({interval(self.calibration_intercept_interval, 2)}); "
            f"calibration slope {self.calibration_slope:.2f} ({interval(self.calibration_slope_interval, 2)}); "
            f"observed/expected {self.observed_over_expected:.2f}"
        )

    def _blocks(self) -> Iterable[Any]:
        return outputs().text.of_validation(self)

    @staticmethod
    def _folder() -> "Folder[Validation]":
        return outputs().validation
