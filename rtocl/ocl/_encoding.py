"""From a model's named inputs to the numbers that it computes with."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from rtocl.errors import InputError, did_you_mean
from rtocl.ocl._types import Category, Floats

ColumnKind = Literal["value", "above", "among", "missing", "sqrt", "ln"]
_LEAST_OF_LN = 1e-6


@dataclass(frozen=True)
class Column:
    """One number, computed from one input after `fill` has replaced a missing value.

    value: The input itself.
    above: 1 if it exceeds `threshold`, else 0.
    among: 1 if it is one of `categories`, else 0. `None` there stands for a missing value.
    missing: 1 if it is missing, else 0.
    sqrt, ln: That function of its excess over `threshold`. Below that, they stay at their least value.

    Attributes:
        known: For `among`, every category that the model has seen.
        lenient: For `among`, whether another category gives 0 and not an error.
    """

    input: str
    kind: ColumnKind = "value"
    fill: Category = None
    threshold: float = 0.0
    categories: tuple[Category, ...] = ()
    known: tuple[Category, ...] = ()
    lenient: bool = False

    @property
    def is_curved(self) -> bool:
        return self.kind in ("sqrt", "ln")

    def compute(self, values: np.ndarray) -> Floats:
        if values.dtype.kind in "fiub" and self.kind != "among":
            numbers = values.astype(float)
        else:
            cells = [None if is_missing(value) else value for value in values.tolist()]
            if self.kind == "missing":
                return np.array([cell is None for cell in cells], dtype=float)
            if self.kind == "among":
                return self._among([self.fill if cell is None else cell for cell in cells])
            numbers = np.array([self._number(cell) for cell in cells], dtype=float)
        if self.kind == "missing":
            return np.isnan(numbers).astype(float)
        if np.isinf(numbers).any():
            raise InputError(f"The input '{self.input}' is infinite. Give a finite number.")
        if self.fill is not None and np.isnan(numbers).any():
            numbers = np.where(np.isnan(numbers), self._number(self.fill), numbers)
        if self.kind == "sqrt":
            return np.sqrt(np.maximum(numbers - self.threshold, 0))
        if self.kind == "ln":
            return np.log(np.maximum(numbers - self.threshold, _LEAST_OF_LN))
        return numbers if self.kind == "value" else np.where(np.isnan(numbers), np.nan, numbers > self.threshold)

    def _number(self, cell: Any) -> float:
        try:
            return np.nan if cell is None else float(cell)
        except (TypeError, ValueError):
            raise InputError(f"The input '{self.input}' must be a number, not {listed([cell])}.") from None

    def _among(self, cells: Sequence[Category]) -> Floats:
        if not self.lenient and (unknown := [cell for cell in cells if cell not in self.known]):
            raise InputError(
                f"The input '{self.input}' is {listed(unknown[:1])}, but must be one of {listed(self.known)}."
            )
        return np.array([cell in self.categories for cell in cells], dtype=float)


def is_missing(value: Any) -> bool:
    """True for None, NaN and pandas' NA."""
    try:
        return value is None or bool(value != value)
    except TypeError:
        return True


def listed(values: Iterable[Any]) -> str:
    """Values for a message, with text in quotes."""

    def shown(value: Any) -> str:
        if is_missing(value):
            return "missing"
        if isinstance(value, str):
            return f"'{value}'"
        if isinstance(value, float | np.floating):
            return f"{value:.8g}"
        return "several values" if isinstance(value, list | tuple | set | dict) else str(value)

    return ", ".join(map(shown, values))


def by_input(rows: Any, inputs: Sequence[str], needed: Sequence[str]) -> tuple[dict[str, np.ndarray], int]:
    """The values of each needed input, and the number of rows, from a table, a mapping, or an array in input order."""
    if isinstance(rows, Mapping) or (hasattr(rows, "columns") and all(isinstance(name, str) for name in rows.columns)):
        if absent := [name for name in needed if name not in rows]:
            raise InputError(
                f"The input '{absent[0]}' is not given{did_you_mean(absent[0], [str(key) for key in rows])}. "
                f"The model needs: {', '.join(needed)}."
            )
        values = [np.atleast_1d(_array(rows[name])) for name in needed]
        count = max(map(len, values), default=1) if isinstance(rows, Mapping) else len(rows)
        return {name: np.broadcast_to(each, count) for name, each in zip(needed, values, strict=True)}, count
    array = np.atleast_2d(_array(rows))
    if array.ndim != 2 or array.shape[1] != len(inputs):
        shape = " by ".join(map(str, array.shape))
        raise InputError(f"Rows of {len(inputs)} values are needed ({', '.join(inputs)}), not an array of {shape}.")
    return dict(zip(inputs, array.T, strict=True)), len(array)


def _array(values: Any) -> np.ndarray:
    array = np.asarray(values)
    # NumPy would turn the numbers in a mixed list into text.
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


def in_order(values: Any, names: Sequence[str] | None) -> Any:
    """A mapping, a Series or a DataFrame of one row as a list, in the order of the names. Anything else as it is."""
    keys = list(values.keys()) if hasattr(values, "keys") else []
    if names is None or not keys or not all(isinstance(key, str) for key in keys):
        return values
    if absent := [name for name in names if name not in keys]:
        if not isinstance(values, Mapping) and len(absent) == len(names):  # such as for a model of an array
            return values
        raise InputError(
            f"There is no value for '{absent[0]}'{did_you_mean(absent[0], keys)}. Give one for each of "
            f"{', '.join(names)}."
        )
    return [np.asarray(values[name]).item() for name in names]
