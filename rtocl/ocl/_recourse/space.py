"""The rows around one row, as vectors: the numbers first, then each category one-hot."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtocl.errors import InputError
from rtocl.ocl._encoding import Column, is_missing, listed
from rtocl.ocl._ensemble import Ensemble, Model
from rtocl.ocl._recourse.rules import Rules
from rtocl.ocl._types import Category, Floats

Table = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Flat:
    """A model of numbers alone. Its inputs are `reader @ vector`: the space's numbers, then its encoded categories."""

    model: Model
    reader: Floats


def categories_of(models: Sequence[Model]) -> dict[str, tuple[Category, ...]]:
    return {column.input: column.known for model in models for column in model.columns if column.kind == "among"}


class InputSpace:
    """What the rules leave open.

    Attributes:
        numbers: The numeric inputs whose values are known.
        choices: The categories of each other input.
        start: The row's own vector.
        owner: For each entry of a vector, its index in `names`.
    """

    def __init__(self, models: Sequence[Model], row: Mapping[str, Any], data: Table | None, rules: Rules) -> None:
        self.row, self.rules, known = row, rules, categories_of(models)
        used = {name for model in models for name in model.used} | set(rules.causes)
        names = [name for name in row if name in used]
        self.numbers = [name for name in names if name not in known and not is_missing(row[name])]
        self.choices = {name: list(dict.fromkeys([*known[name], row[name]])) for name in names if name in known}
        self.names = [*self.numbers, *self.choices]
        counts = [1] * len(self.numbers) + [len(each) for each in self.choices.values()]
        self.owner = np.repeat(np.arange(len(counts)), counts)
        self.start = self.vectors({name: np.array([row[name]], dtype=object) for name in self.names})[0]
        ends = [self._ends(name, data) for name in self.numbers]
        ends += [self._allowed(name, category) for name, each in self.choices.items() for category in each]
        self.lower, self.upper, self.scales = np.array(ends, dtype=float).reshape(-1, 3).T
        self.whole = np.array([name in rules.integer or name in known for name in self.names], dtype=bool)[self.owner]
        self.lower[self.whole], self.upper[self.whole] = (
            np.ceil(self.lower[self.whole]),
            np.floor(self.upper[self.whole]),
        )

    def _ends(self, name: str, data: Table | None) -> tuple[float, float, float]:
        rules, value = self.rules, float(self.row[name])
        seen = np.array([]) if data is None else Column(name).compute(data[name])
        seen = seen[~np.isnan(seen)]
        if name in rules.integer and not value.is_integer():
            raise InputError(f"'{name}' is listed as integer, but is {value:g} in the row.")
        if not (len(seen) or name in rules.bounds or name in rules.immutable):
            raise InputError(f"'{name}' has no range. Give data, or its bounds, or make it immutable.")
        low, high = rules.bounds.get(name, (seen.min(initial=value), seen.max(initial=value)))
        scale = rules.scales.get(name) or (np.ptp(seen) if len(seen) else high - low) or 1.0
        low = max(low, value) if name in rules.increasing or name in rules.immutable else low
        high = min(high, value) if name in rules.decreasing or name in rules.immutable else high
        return float(low), float(high), float(scale)

    def _allowed(self, name: str, category: Category) -> tuple[float, float, float]:
        choices, own = self.choices[name], self.row[name]
        others = () if name in self.rules.immutable else self.rules.categories.get(name, choices)
        for unknown in [each for each in others if each not in choices]:
            raise InputError(f"'{name}' has no category {listed([unknown])}. It has: {listed(choices)}.")
        open_ = {own, *(each for each in others if each is not None and own is not None)}
        return float(open_ == {category}), float(category in open_), 1.0

    def vectors(self, table: Table) -> Floats:
        columns = [Column(name).compute(table[name]) for name in self.numbers]
        for name, choices in self.choices.items():
            columns += [
                Column(name, "among", categories=(each,), lenient=True).compute(table[name]) for each in choices
            ]
        return np.column_stack(columns)

    def values(self, vector: Floats) -> dict[str, Any]:
        """The whole row of a vector."""
        values = dict(self.row)
        for i in np.flatnonzero(vector != self.start).tolist():
            name = self.names[self.owner[i]]
            if name not in self.choices:
                values[name] = int(vector[i]) if self.whole[i] else float(vector[i])
            elif vector[i]:
                values[name] = self.choices[name][i - int(np.argmax(self.owner == self.owner[i]))]
        return values

    def distance(self, vector: Floats) -> float:
        steps = (vector - self.start) / self.scales
        return float(
            np.linalg.norm(np.r_[steps[: len(self.numbers)], steps[len(self.numbers) :].clip(0)], self.rules.norm)
        )

    def flatten(self, model: Model) -> Flat:
        free = [name for name in self.numbers if name in model.inputs]
        context = {name: self.row.get(name) for name in model.inputs if name not in self.names}
        model = model.prune(context, dict.fromkeys(free, (-np.inf, np.inf)))
        encoded = {c: f"category {i}" for i, c in enumerate(dict.fromkeys(model.columns)) if c.input in self.choices}
        reader = np.eye(len(self.numbers) + len(encoded), len(self.start))
        for row, column in zip(reader[len(self.numbers) :], encoded, strict=True):
            row[:], choices = 0, np.array(self.choices[column.input], dtype=object)
            row[self.owner == self.names.index(column.input)] = column.compute(choices)
        members = tuple(
            replace(
                member,
                inputs=(*self.numbers, *encoded.values()),
                columns=tuple(Column(encoded[c]) if c in encoded else c for c in member.columns),
            )
            for member in model.members
        )
        return Flat(members[0] if len(members) == 1 else Ensemble(members), reader)

    def box(self, flat: Flat, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The bounds of a flat model's inputs, from those of a vector."""
        count = len(self.numbers)
        low, high = lower[:count].tolist(), upper[:count].tolist()
        for row in flat.reader[count:]:
            own = self.owner == self.owner[np.abs(row).argmax()]
            possible = row[own & (upper > 0)] if row.any() else np.zeros(1)
            low.append(possible.min())
            high.append(possible.max())
        return np.array(low), np.array(high)
