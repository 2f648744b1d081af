"""A user's variables as the models see them: scaled to their bounds, with binaries for splits and categories."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from rtocl.errors import InputError
from rtocl.ocl._curves import curve
from rtocl.ocl._encoding import Column, listed
from rtocl.ocl._predictor import Predictor
from rtocl.ocl._trees import Trees
from rtocl.ocl._types import Bools, Floats

_CURVE_SHARE = 1e-4


class Variables:
    """What all the models of one embedding share.

    Attributes:
        constraints: Those made so far. Formulations add theirs.
        errors: For each square root or logarithm, how far its piecewise linear stand-in can be off.
    """

    def __init__(
        self,
        x: cp.Expression,
        lower: Floats,
        upper: Floats,
        models: Sequence[Predictor],
        inputs: Sequence[str],
        margin: float,
    ) -> None:
        self._inputs, self._lower, self._upper = list(inputs), lower, upper
        self._x, self.margin = x, margin
        self.bounded = bool(np.isfinite([lower, upper]).all())
        if self.bounded:
            # Rows in the unit box keep a solver's absolute tolerances meaningful for inputs of any scale.
            self._unit = cp.Variable(len(inputs))
            span = upper - lower
            weight = np.where(
                span == 0, 1 / np.maximum(np.abs(lower), 1), 1 / np.fmin(span, np.sqrt(span)).clip(1e-300)
            )
            link = cp.multiply(weight, x) - cp.multiply(weight * span, self._unit) == weight * lower
            self.constraints: list[cp.Constraint] = [link, self._unit >= 0, self._unit <= 1]
        else:
            low, high = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
            self.constraints = ([x[low] >= lower[low]] if len(low) else []) + (
                [x[high] <= upper[high]] if len(high) else []
            )
        self._choices: dict[str, tuple[list[float], cp.Variable]] = {}
        self._splits: dict[str, tuple[Floats, cp.Variable]] = {}
        self._curves: dict[Column, cp.Expression] = {}
        self.errors: dict[Column, float] = {}
        self._make_splits(models)

    def _require_bounds(self) -> None:
        if not self.bounded:
            name = self._inputs[int(np.isfinite([self._lower, self._upper]).all(axis=0).argmin())]
            raise InputError(f"The input '{name}' needs finite bounds: they give this model's big-M values.")

    def box(self, columns: Sequence[Column]) -> tuple[Floats, Floats]:
        """The bounds of each column."""
        index = [self._inputs.index(column.input) for column in columns]
        numeric = np.array([column.kind == "value" for column in columns], dtype=bool)
        lower, upper = np.where(numeric, self._lower[index], 0.0), np.where(numeric, self._upper[index], 1.0)
        for j in (j for j, column in enumerate(columns) if column.is_curved):
            self._require_bounds()
            lower[j], upper[j] = columns[j].compute(np.array([self._lower[index[j]], self._upper[index[j]]]))
        return lower, upper

    def affine(self, columns: Sequence[Column], weights: Floats, bias: Floats) -> cp.Expression:
        """`columns @ weights + bias`."""
        on_inputs = np.zeros((len(self._inputs), len(bias)))
        total: cp.Expression = cp.Constant(bias)
        for column, row in zip(columns, weights, strict=True):
            if column.kind == "value":
                on_inputs[self._inputs.index(column.input)] += row
            elif column.is_curved:
                total = total + row * self._curve(column)
            else:
                total = total + row * self.indicator(column)
        if not self.bounded:
            return total + on_inputs.T @ self._x
        return total + self._lower @ on_inputs + (on_inputs.T * (self._upper - self._lower)) @ self._unit

    def _curve(self, column: Column) -> cp.Expression:
        if column not in self._curves:
            i, tolerance = self._inputs.index(column.input), _CURVE_SHARE * max(float(np.ptp(self.box([column]))), 1e-9)
            low, span = self._lower[i], self._upper[i] - self._lower[i]
            self._curves[column], rows, self.errors[column] = curve(
                lambda unit: column.compute(low + span * unit),
                self._unit[i],
                0,
                1,
                tolerance,
                (column.threshold - low) / span,
            )
            self.constraints += rows
        return self._curves[column]

    def indicator(self, column: Column) -> cp.Expression:
        """A column that is 0 or 1."""
        if column.kind == "above":
            return self.above(column, np.array([column.threshold]))[0]
        self._require_bounds()
        if column.input not in self._choices:
            if any(isinstance(category, str) for category in column.known):
                raise InputError(f"The input '{column.input}' is a category, not a number. Fix it with `context`.")
            i = self._inputs.index(column.input)
            low, high = self._lower[i], self._upper[i]
            values = [float(c) for c in column.known if c is not None and low <= float(c) <= high]
            if not values:
                raise InputError(f"The bounds of '{column.input}' hold none of its categories: {listed(column.known)}.")
            chosen = cp.Variable(len(values), boolean=True)
            self.constraints += [cp.sum(chosen) == 1, (np.array(values) - low) / (high - low) @ chosen == self._unit[i]]
            self._choices[column.input] = values, chosen
        values, chosen = self._choices[column.input]
        return np.array([value in column.categories for value in values], dtype=float) @ chosen

    def above(self, column: Column, thresholds: Floats) -> cp.Expression:
        """For each threshold, 1 if the input of a numeric column exceeds it."""
        known, exceeds = self._splits[column.input]
        return exceeds[np.searchsorted(known, thresholds)]

    def _make_splits(self, models: Sequence[Predictor]) -> None:
        found: dict[str, list[float]] = {}
        for model in models:
            trees = model.form.trees if isinstance(model.form, Trees) else ()
            for j, column in enumerate(model.columns):
                own = [t for tree in trees for t in tree.threshold[tree.column == j].tolist()]
                found.setdefault(column.input, []).extend(
                    {"value": own, "above": [column.threshold]}.get(column.kind, [])
                )
        whole = _made_of_integers(self._x)
        for name in [name for name in found if found[name]]:
            self._require_bounds()
            i, thresholds = self._inputs.index(name), np.unique(found[name])
            self._splits[name] = thresholds, self._staircase(i, thresholds, whole=bool(whole[i]))

    def _staircase(self, i: int, thresholds: Floats, *, whole: bool) -> cp.Variable:
        """Ordered binaries, one for each threshold, and the convex hull of the intervals that they choose."""
        low, span = self._lower[i], self._upper[i] - self._lower[i]
        at = (thresholds - low) / span
        left, right = np.maximum(at - self.margin, np.minimum(at, 0)), np.minimum(at + self.margin, np.maximum(at, 1))
        if whole:
            # The split between 1 and 3 is at 2, which the margin must not take from an integer variable.
            left = np.maximum(left, (np.floor(thresholds) - low) / span)
            right = np.minimum(right, (np.floor(thresholds) + 1 - low) / span)
        exceeds = cp.Variable(len(at), boolean=True)
        # Scaled up, so that the margin is far above a solver's feasibility tolerance.
        self.constraints += [
            100 * self._unit[i] >= 100 * np.diff(right, prepend=min(right[0], 0)) @ exceeds + 100 * min(right[0], 0),
            100 * self._unit[i] <= 100 * np.diff(left, append=max(left[-1], 1)) @ exceeds + 100 * left[0],
        ]
        if len(at) > 1:
            self.constraints.append(exceeds[1:] <= exceeds[:-1])
        return exceeds


def _made_of_integers(x: cp.Expression) -> Bools:
    """Which entries of an affine expression depend on integer variables alone."""
    if not any(variable.attributes["integer"] or variable.attributes["boolean"] for variable in x.variables()):
        return np.zeros(x.size, dtype=bool)

    def value(seed: int) -> Floats:
        constants = {id(parameter): cp.Constant(np.ones(parameter.shape)) for parameter in x.parameters()}
        for variable in x.variables():
            values = np.array(np.random.default_rng([seed, variable.id]).random(variable.shape))
            for marked in (variable.attributes["integer"], variable.attributes["boolean"]):
                if marked:
                    values[... if marked is True else tuple(marked)] = 0
            constants[id(variable)] = cp.Constant(values)
        return np.asarray(x.tree_copy(constants).value)

    return np.asarray(value(0) == value(1))
