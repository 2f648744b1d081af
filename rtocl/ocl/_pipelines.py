"""Following each column through a scikit-learn pipeline's preprocessing."""

import operator
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rtocl.errors import InputError
from rtocl.ocl._encoding import Column, is_missing
from rtocl.ocl._types import Category, Floats

_Step = tuple[Callable[[Any, float], Any], float]


@dataclass(frozen=True)
class Traced:
    """A column, and the arithmetic that scalers apply to it, operation by operation so that it rounds the same.

    Attributes:
        float32_steps: The same for rows in float32, with each operand in the precision that the scaler then uses.
        sparse: Whether it is held in a sparse matrix.
        gap: What the first step that deals with a missing value takes for one: NaN or None.
    """

    column: Column
    steps: tuple[_Step, ...] = ()
    float32_steps: tuple[_Step, ...] = ()
    sparse: bool = False
    gap: Any = np.nan

    def then(self, steps: Sequence[_Step], precision: type) -> "Traced":
        rounded = ((operation, precision(operand)) for operation, operand in steps)
        return replace(self, steps=(*self.steps, *steps), float32_steps=(*self.float32_steps, *rounded))

    def apply_in_float32(self, values: Floats) -> Floats:
        values = values.astype(np.float32)
        for operation, operand in self.float32_steps:
            values = operation(values, operand).astype(np.float32)
        return values

    def apply(self, values: Floats) -> Floats:
        for operation, operand in self.steps:
            values = operation(values, operand)
        return values

    @property
    def affine(self) -> tuple[float, float]:
        """The steps as a slope and an offset."""
        slope = 1.0
        for operation, operand in self.steps:
            if operation in (operator.mul, operator.truediv):
                slope = operation(slope, operand)
        return slope, float(self.apply(np.zeros(1))[0])

    def undone(self, value: float) -> float:
        """The raw number that the steps bring nearest to a value, on its side of 0, as trees split right there."""
        slope, offset = self.affine
        raw = (value - offset) / slope
        near = raw + np.spacing(max(abs(raw), abs(offset / slope))) * np.array([0, 1, -1, 2, -2, 3, -3, 4, -4])
        scaled = self.apply(near)
        return float(near[np.lexsort([np.abs(scaled - value), np.sign(scaled) != np.sign(value)])[0]])


def class_name(estimator: Any) -> str:
    """The name of a scikit-learn class. Any other is qualified, because a subclass may predict differently."""
    kind = type(estimator)
    return kind.__name__ if kind.__module__.startswith("sklearn.") else f"{kind.__module__}.{kind.__name__}"


def plain(value: Any) -> Category:
    """A category as a Python value."""
    return None if is_missing(value) else value.item() if isinstance(value, np.generic) else value


def trace(step: Any, columns: Sequence[Traced], seen: list[Traced]) -> list[Traced]:
    """The columns that leave a fitted transformer. They are added to `seen`, as are those of the steps within it."""
    seen.extend(leaving := _leaving(step, columns, seen))
    return leaving


def _leaving(step: Any, columns: Sequence[Traced], seen: list[Traced]) -> list[Traced]:
    if step is None or isinstance(step, str):
        return [] if step == "drop" else list(columns)
    name = class_name(step)
    if name == "Pipeline":
        for _, inner in step.steps:
            columns = trace(inner, columns, seen)
        return list(columns)
    if name == "ColumnTransformer" and not step.transformer_weights:
        return [replace(each, sparse=bool(step.sparse_output_)) for each in _column_transformer(step, columns, seen)]
    if name == "FunctionTransformer" and step.func is None:
        return list(columns)
    if name == "SimpleImputer" and is_missing(step.missing_values):
        return _imputer(step, columns)
    if name == "OneHotEncoder":
        return [new for i, column in enumerate(columns) for new in _one_hot(step, i, column)]
    if name in _SCALERS and not getattr(step, "clip", False):
        return _scaler(step, columns)
    if type(step).__module__.startswith("sklearn.feature_selection"):
        return [columns[i] for i in step.get_support(indices=True)]
    setting = " with clip=True" if name in _SCALERS else _SETTINGS.get(name, "")
    raise InputError(
        f"The pipeline step {type(step).__name__}{setting} cannot be embedded. Use scikit-learn's own scalers without "
        "clipping, SimpleImputer for NaN, OneHotEncoder, feature selectors and ColumnTransformer."
    )


_SETTINGS = {
    "ColumnTransformer": " with transformer_weights",
    "FunctionTransformer": " with a function",
    "SimpleImputer": " with missing_values other than NaN",
}

_SCALERS: dict[str, Callable[[Any], list[tuple[Callable[[Any, float], Any], Floats | None]]]] = {
    "StandardScaler": lambda s: [(operator.sub, s.mean_ if s.with_mean else None), (operator.truediv, s.scale_)],
    "RobustScaler": lambda s: [(operator.sub, s.center_), (operator.truediv, s.scale_)],
    "MinMaxScaler": lambda s: [(operator.mul, s.scale_), (operator.add, s.min_)],
    "MaxAbsScaler": lambda s: [(operator.truediv, s.scale_)],
}


def _scaler(scaler: Any, columns: Sequence[Traced]) -> list[Traced]:
    operations = [
        (operation, values) for operation, values in _SCALERS[class_name(scaler)](scaler) if values is not None
    ]
    steps = [[(operation, float(values[i])) for operation, values in operations] for i in range(len(columns))]
    # Whether a scaler rounds its own numbers for rows in float32 depends on its kind and version. So it is tried.
    rows = np.random.default_rng(0).normal(0, 10, (64, len(columns))).astype(np.float32)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the lack of column names
        scaled = np.asarray(scaler.transform(rows))
    rounds = all(
        np.array_equal(Traced(column.column).then(own, np.float32).apply_in_float32(given), made)
        for column, own, given, made in zip(columns, steps, rows.T, scaled.T, strict=True)
    )
    return [column.then(own, np.float32 if rounds else np.float64) for column, own in zip(columns, steps, strict=True)]


def _column_transformer(step: Any, columns: Sequence[Traced], seen: list[Traced]) -> list[Traced]:
    names = list(getattr(step, "feature_names_in_", []))
    out = []
    for _, inner, key in step.transformers_:
        if isinstance(key, slice):
            if isinstance(key.start, str) or isinstance(key.stop, str):
                stop = None if key.stop is None else names.index(key.stop) + 1
                key = slice(None if key.start is None else names.index(key.start), stop)
            chosen = list(range(len(columns))[key])
        else:
            keys = np.atleast_1d(np.asarray(key if np.isscalar(key) else list(key)))
            chosen = np.flatnonzero(keys).tolist() if keys.dtype == bool else keys.tolist()
        if chosen:
            out += trace(inner, [columns[names.index(k) if isinstance(k, str) else k] for k in chosen], seen)
    return out


def _imputer(step: Any, columns: Sequence[Traced]) -> list[Traced]:
    def can_miss(traced: Traced) -> bool:
        return traced.column.kind == "value" and traced.column.fill is None

    out = []
    for traced, statistic in zip(columns, step.statistics_, strict=True):
        if statistic is not None and is_missing(statistic):
            continue  # scikit-learn drops a column that had no value in training
        if (fill := plain(statistic)) is not None and can_miss(traced):
            raw = traced.undone(float(fill)) if traced.steps else fill
            traced = replace(traced, column=replace(traced.column, fill=raw), gap=step.missing_values)
        out.append(traced)
    for i in step.indicator_.features_ if step.add_indicator else []:
        out.append(Traced(Column(columns[i].column.input, "missing"), sparse=columns[i].sparse))
    return out


def _one_hot(step: Any, index: int, traced: Traced) -> list[Traced]:
    if traced.steps or traced.column.kind != "value":
        raise InputError(f"'{traced.column.input}' is transformed before OneHotEncoder. Encode it as it comes.")
    known = tuple(map(plain, step.categories_[index]))
    grouped = getattr(step, "infrequent_categories_", None)
    rare = tuple(map(plain, grouped[index])) if grouped is not None and grouped[index] is not None else ()
    groups = [(category,) for category in known if category not in rare] + ([rare] if rare else [])
    if step.drop_idx_ is not None and step.drop_idx_[index] is not None:
        groups = [group for group in groups if known[step.drop_idx_[index]] not in group]
    lenient = step.handle_unknown == "ignore" or (step.handle_unknown != "error" and not rare)
    gaps = [each for each in step.categories_[index] if is_missing(each)]
    return [
        Traced(
            replace(traced.column, kind="among", categories=group, known=known, lenient=lenient),
            sparse=bool(step.sparse_output),
            gap=gaps[0] if gaps and traced.column.fill is None else traced.gap,
        )
        for group in groups
    ]
