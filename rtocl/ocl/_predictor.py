"""A fitted model, free of the library that fitted it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy import special

from rtocl.errors import InputError, did_you_mean
from rtocl.ocl._encoding import Column, by_input
from rtocl.ocl._network import Network
from rtocl.ocl._trees import Trees
from rtocl.ocl._types import Category, Context, Floats

Link = Literal["identity", "logistic", "probit"]


@dataclass(frozen=True, eq=False)
class Predictor:
    """`outcome = link(form(columns(inputs)))`.

    The outcome is a regression's value, or a classifier's probability of its second class.
    """

    inputs: tuple[str, ...]
    columns: tuple[Column, ...]
    form: Network | Trees
    link: Link = "identity"
    classes: tuple[Category, ...] = ()

    @property
    def used(self) -> list[str]:
        """The inputs that reach the model."""
        return [name for name in self.inputs if any(column.input == name for column in self.columns)]

    def encode(self, rows: Any) -> Floats:
        values, count = by_input(rows, self.inputs, self.used)
        x = np.column_stack([np.zeros((count, 0)), *(column.compute(values[column.input]) for column in self.columns)])
        self._check_complete(np.isnan(x).any(axis=0))
        return x

    def _check_complete(self, missing: Any) -> None:
        if missing.any() and not self.form.takes_missing:
            name = self.columns[int(missing.argmax())].input
            raise InputError(f"A value of '{name}' is missing, and the model cannot do without it.")

    def predict(self, rows: Any) -> Floats:
        """The outcome of each row of a DataFrame, a mapping of names to values, or an array in input order."""
        return self.outcome(self.form.scores(self.encode(rows))[:, 0])

    def outcome(self, score: Any) -> Floats:
        return np.asarray({"identity": np.asarray, "logistic": special.expit, "probit": special.ndtr}[self.link](score))

    def score_for(self, outcome: float) -> float:
        """The score at which the outcome has a value. It is infinite for a probability of 0 or 1."""
        if self.link == "identity":
            return outcome
        return float({"logistic": special.logit, "probit": special.ndtri}[self.link](np.clip(outcome, 0, 1)))

    def prune(
        self, context: Context | None = None, bounds: Mapping[str, tuple[float, float]] | None = None
    ) -> "Predictor":
        """The model of the inputs that `context` does not fix, without what lies outside `bounds`."""
        context, bounds = context or {}, bounds or {}
        for name in [name for name in (*context, *bounds) if name not in self.inputs]:
            raise InputError(f"The model has no input '{name}'{did_you_mean(name, self.inputs)}.")
        lower, upper = np.zeros(len(self.columns)), np.ones(len(self.columns))
        for j, column in enumerate(self.columns):
            if column.input in context:
                lower[j] = upper[j] = column.compute(np.array([context[column.input]], dtype=object))[0]
            elif column.kind == "value":
                lower[j], upper[j] = bounds.get(column.input, (-np.inf, np.inf))
            elif column.kind == "missing" and column.input in bounds:
                upper[j] = 0
        self._check_complete(np.isnan(lower))
        kept = np.array(
            [c.input not in context and not (c.kind == "missing" and c.input in bounds) for c in self.columns],
            dtype=bool,
        )
        return replace(
            self,
            inputs=tuple(name for name in self.inputs if name not in context),
            columns=tuple(column for column, keep in zip(self.columns, kept, strict=True) if keep),
            form=self.form.restricted(lower, upper, kept),
        )
