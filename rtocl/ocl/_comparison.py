"""Comparing a converted model with the predictions of the library that fitted it."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from rtocl.errors import InputError
from rtocl.ocl._encoding import listed
from rtocl.ocl._ensemble import Model
from rtocl.ocl._pipelines import Traced
from rtocl.ocl._probes import Rows, complete_rows, inputs_that_may_miss, with_gaps
from rtocl.ocl._trees import Trees
from rtocl.ocl._types import Floats

# Of a probability, or relative to a regression's values. XGBoost sums its trees in float32, which costs up to 1e-5.
_TOLERANCE = 1e-4
_INPUTS_SHOWN = 6

# From a DataFrame with the model's inputs, the library's outcomes: one for each row, or for each row and class.
Library = Callable[[Any], Any]


def compare(model: Model, library: Library, seen: Sequence[Traced], name: str) -> None:
    """Refuse a model that does not predict as its library does."""
    first = model.members[0]
    rows = complete_rows(first, seen)
    if not _compared(model, library, rows, seen, name):
        warnings.warn(
            f"This {name} gives no predictions of its own here, so its conversion is unchecked. Compare the two on "
            "your table, or fit it again with the installed version of its library.",
            stacklevel=4,
        )
        return
    optional = set.intersection(*(set(inputs_that_may_miss(member)) for member in model.members))
    names = [each for each in first.inputs if each in optional]
    # A library may refuse a missing value that the converted model could take. There is then nothing to compare.
    if names and not _compared(model, library, with_gaps(rows, names), seen, name) and len(names) > 1:
        for each in names:
            _compared(model, library, with_gaps(rows, [each]), seen, name)


def _compared(model: Model, library: Library, rows: Rows, seen: Sequence[Traced], name: str) -> bool:
    """False if the library does not take these rows."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of names and unknown categories in rows that the user never gave
        if (theirs := _predicted(library, _frame(rows, seen))) is None:
            return False
        theirs, first = theirs.reshape(len(theirs), -1), model.members[0]
        by_class = [model.for_class(label) for label in first.classes] if len(first.classes) > 2 else [model]
        ours = np.column_stack([np.broadcast_to(each.predict(rows), len(theirs)) for each in by_class])
        theirs = np.broadcast_to(theirs[:, -ours.shape[1] :], ours.shape)
        sizes = np.abs(np.where(np.isfinite(ours), ours, 0))
        if first.classes and not first.margin_only:
            typical = 1.0
        else:
            typical = sizes.max() if isinstance(first.form, Trees) else np.median(sizes)
        allowed = _TOLERANCE * np.maximum(sizes, max(typical, 1e-12))
        excess = np.where(ours == theirs, 0, np.nan_to_num(np.abs(ours - theirs) / allowed, nan=np.inf))
    if excess.max() > 1:
        row, output = np.unravel_index(excess.argmax(), excess.shape)
        where = ", ".join(f"{each} = {listed([rows[each][row]])}" for each in model.used[:_INPUTS_SHOWN])
        raise InputError(
            f"This {name} cannot be embedded: it predicts {theirs[row, output]:.6g}, and its conversion "
            f"{ours[row, output]:.6g}, at {where}{' and so on' if model.used[_INPUTS_SHOWN:] else ''}. A step, a "
            "setting or a method of its own changes its predictions. Fit it without that, from the library's own "
            "classes and with dense columns."
        )
    return True


def _predicted(library: Library, frame: Any) -> Floats | None:
    # An encoder that was fitted to an array of objects takes no other.
    for rows in (frame, frame.astype(object)):
        with suppress(Exception):  # each library has its own errors
            return np.asarray(library(rows), dtype=float)
    return None


def _frame(rows: Rows, seen: Sequence[Traced]) -> Any:
    """With categories in the types that the library was fitted to, and its own mark for a missing one."""
    import pandas as pd

    gaps = {each.column.input: each.gap for each in seen if each.column.known}
    columns = {}
    for name, values in rows.items():
        if values.dtype == object:
            cells = [gaps[name] if cell is None else cell for cell in values.tolist()]
            values = np.array(cells, dtype=None if set(map(type, cells)) <= {int, float} else object)
        columns[name] = pd.Series(values, dtype=values.dtype)
    return pd.DataFrame(columns)
