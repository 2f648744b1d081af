"""The public face of counterfactuals."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from rtocl.errors import InfeasibleError, InputError, did_you_mean
from rtocl.ocl._encoding import by_input
from rtocl.ocl._pipelines import plain
from rtocl.ocl._recourse.answers import Counterfactual, measures, norm_of
from rtocl.ocl._recourse.causes import as_regression
from rtocl.ocl._recourse.goal import WantedOutcome
from rtocl.ocl._recourse.master import Master, OutOfTimeError
from rtocl.ocl._recourse.regions import RobustPoint, nearest_region
from rtocl.ocl._recourse.rules import Rules
from rtocl.ocl._recourse.space import InputSpace, categories_of
from rtocl.ocl._sklearn import from_sklearn
from rtocl.ocl._types import Category, Floats

Radius = float | Mapping[str, float]


class Explainer:
    """Finds the least change to a row that gives a model's prediction a wanted class, or brings it within a limit.

    Args:
        estimator: A fitted scikit-learn estimator or pipeline, a `Predictor` or an `Ensemble`. A list is an ensemble.
        data: Rows of the model's inputs, as a DataFrame or an array. They give the default bounds and scales.
        label: The wanted class; with a limit, the class whose probability is limited.
        at_most: An upper limit on the outcome. For an ensemble it is on the mean.
        at_least: A lower limit, likewise.
        rules: What may change, and at what cost.

    Raises:
        InputError: If there is no goal, or the rules name an input that the model lacks.

    Example:
        >>> from sklearn.linear_model import LinearRegression
        >>> fitted = LinearRegression().fit([[0], [1]], [1, 3])
        >>> explainer = ocl.Explainer(fitted, [[0], [10]], at_most=7)
        >>> round(explainer.nearest([5]).changes["x0"], 3)
        3.0
    """

    def __init__(
        self,
        estimator: Any,
        data: Any = None,
        *,
        label: Category = None,
        at_most: float | None = None,
        at_least: float | None = None,
        rules: Rules | None = None,
    ) -> None:
        model, self._rules = from_sklearn(estimator), rules or Rules()
        self._model = model if label is None else model.for_class(label)
        self._goal = WantedOutcome.of(self._model, label, at_most, at_least)
        self._data = None if data is None else by_input(data, model.inputs, model.inputs)[0]
        self._causes = {n: as_regression(n, each, model.inputs, self._data) for n, each in self._rules.causes.items()}
        self._categories = categories_of([model, *self._causes.values()])
        self._rules.check([name for name in model.inputs if name not in self._categories], self._categories)
        self._wanted = None
        if self._rules.near_data:
            if (
                self._data is None
                or (meets := self._goal.holds(self._model, self._data)).sum() < self._rules.data_clusters
            ):
                raise InputError(f"To stay near the data, give data with enough rows that have {self._goal}.")
            self._wanted = {name: values[meets] for name, values in self._data.items()}

    def nearest(
        self,
        row: Any,
        *,
        radius: Radius = 0.0,
        shape: str = "box",
        method: str = "exact",
        time_limit_s: float | None = None,
    ) -> Counterfactual:
        """The nearest counterfactual or, with a radius, the nearest whose whole surroundings meet the goal.

        Args:
            row: A mapping, a Series, a DataFrame of one row, or values in the model's order.
            radius: In scales, for each input that is continuous and not immutable; or by name, in its own unit.
            shape: "box" or "ball".
            method: "exact", or "leaf", which is faster: the region stays in one leaf of each tree.
            time_limit_s: Then the answer is the one with the largest proven radius so far.

        Raises:
            InfeasibleError: If there is none. Its `goals` are the requirements that prevent one.
        """
        return self.several(row, 1, radius=radius, shape=shape, method=method, time_limit_s=time_limit_s)[0]

    def several(
        self,
        row: Any,
        count: int,
        *,
        radius: Radius = 0.0,
        shape: str = "box",
        method: str = "exact",
        time_limit_s: float | None = None,
    ) -> list[Counterfactual]:
        """Up to `count` answers, as for `nearest`. Each is the nearest that spares an input of every earlier one."""
        if method not in ("exact", "leaf") or count < 1:
            raise InputError("The method is 'exact' or 'leaf', and the count is at least 1.")
        values, norm = self._read(row), norm_of(shape)
        deadline = time.monotonic() + (np.inf if time_limit_s is None else time_limit_s)
        search = partial(nearest_region, norm=norm, one_leaf=method == "leaf")
        master, answers = self._master(values, self._rules, deadline), list[Counterfactual]()
        widths = _widths(master, radius)
        try:
            while len(answers) < count and (found := search(master, widths)):
                answers.append(answer := self._answer(master.space, found, widths))
                if not answer.changes or not answer.optimal:
                    break
                master.earlier.append(np.isin(master.space.names, list(answer.changes)))
        except OutOfTimeError:
            if not answers:
                raise InfeasibleError("The time limit came before any counterfactual was found.") from None
        if not answers:
            raise self._refusal(values, deadline, radius, search)
        return answers

    def trade_off(self, row: Any, radii: Sequence[float], *, shape: str = "box") -> dict[float, Counterfactual | None]:
        """The nearest region of each radius, or None where there is none: what robustness costs in distance."""
        norm, front = norm_of(shape), dict[float, Counterfactual | None]()
        # What rules out a region also rules out every larger one, so one master serves them all.
        master = self._master(self._read(row), self._rules, np.inf)
        for radius in sorted(radii):
            found = nearest_region(master, widths := _widths(master, radius), norm, one_leaf=False)
            front[radius] = self._answer(master.space, found, widths) if found else None
        return front

    def evaluate(self, row: Any, answers: Sequence[Any]) -> dict[str, float]:
        """Validity, proximity, sparsity and diversity of some counterfactuals, or of any rows."""
        rows = [self._read(each.values if isinstance(each, Counterfactual) else each) for each in answers]
        validity = np.mean([self._goal.holds(self._model, each)[0] for each in rows] or [0])
        return {"validity": float(validity), **measures(self._read(row), rows, self._categories)}

    def _read(self, row: Any) -> dict[str, Any]:
        inputs = self._model.inputs
        if hasattr(row, "to_dict") and not hasattr(row, "columns"):
            row = row.to_dict() if all(isinstance(name, str) for name in row.index) else row.to_numpy()
        columns, count = by_input(row, inputs, inputs)
        if count != 1:
            raise InputError(f"Give one row, not {count}.")
        self._model.members[0].encode(columns)
        return {name: plain(values[0]) for name, values in columns.items()}

    def _master(self, row: dict[str, Any], rules: Rules, deadline: float) -> Master:
        causes = {name: cause for name, cause in self._causes.items() if name in rules.causes}
        space = InputSpace([self._model, *causes.values()], row, self._data, rules)
        return Master(space, self._model, self._goal, causes, self._wanted if rules.near_data else None, deadline)

    def _answer(self, space: InputSpace, found: RobustPoint, widths: Floats) -> Counterfactual:
        values, proven = space.values(found.point.vector), found.share * widths[: len(space.numbers)]
        return Counterfactual(
            values=values,
            changes={name: value for name, value in values.items() if value != space.row[name]},
            outcome=float(self._model.predict(values)[0]),
            distance=space.distance(found.point.vector),
            half_widths={name: float(proven[i]) for i, name in enumerate(space.numbers) if widths[i]},
            radius=float(np.max(proven / space.scales[: len(proven)], initial=0)),
            optimal=found.point.optimal,
            rounds=found.rounds,
        )

    def _refusal(
        self,
        row: dict[str, Any],
        deadline: float,
        radius: Radius,
        search: Callable[[Master, Floats], RobustPoint | None],
    ) -> InfeasibleError:
        """Lift every requirement, then put back each that still leaves an answer. The others are to blame."""
        lifts = self._rules.requirements()
        if self._data is None:  # there is then no range to free these inputs to
            lifts = {words: lift for words, lift in lifts.items() if not {"bounds", "immutable"} & set(lift)}
        lifts |= {"the radius": {}} if radius else {}

        def possible(lifted: Sequence[str]) -> bool:
            rules = replace(self._rules, **{key: value for words in lifted for key, value in lifts[words].items()})
            master = self._master(row, rules, deadline)
            return search(master, _widths(master, 0 if "the radius" in lifted else radius)) is not None

        text, blamed = f"No counterfactual has {self._goal}.", list(lifts)
        try:
            if not blamed or not possible(blamed):
                return InfeasibleError(f"{text} The model gives that nowhere within the inputs' ranges.", proven=True)
            for words in list(blamed):
                if (rest := [each for each in blamed if each != words]) and possible(rest):
                    blamed = rest
        except OutOfTimeError:
            return InfeasibleError(f"{text} The time limit came before the cause was found.", proven=True)
        return InfeasibleError(f"{text} There is one without: {'; '.join(blamed)}.", proven=True, goals=blamed)


def _widths(master: Master, radius: Radius) -> Floats:
    """The half-width of the region along each input of the flat model."""
    space, widths = master.space, np.zeros(len(master.flat.reader))
    continuous = {name: i for i, name in enumerate(space.numbers) if not space.whole[i]}
    if not isinstance(radius, Mapping):
        if not 0 <= radius < np.inf:
            raise InputError(f"A radius is 0 or more, not {radius}.")
        radius = {name: radius * space.scales[i] for name, i in continuous.items() if name not in space.rules.immutable}
    for name, width in radius.items():
        if name not in continuous or not 0 <= width < np.inf:
            raise InputError(
                f"'{name}'{did_you_mean(name, continuous)} must be continuous, with a radius of 0 or more."
            )
        widths[continuous[name]] = width
    return widths
