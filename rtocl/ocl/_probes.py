"""Made-up rows that exercise a converted model, to compare it with the library that fitted it."""

from collections.abc import Sequence

import numpy as np

from rtocl.errors import InputError
from rtocl.ocl._network import Network
from rtocl.ocl._pipelines import Traced
from rtocl.ocl._predictor import Predictor
from rtocl.ocl._trees import Tree, Trees
from rtocl.ocl._types import Floats

Rows = dict[str, np.ndarray]

_ROWS = 96
_SHARE_OF_ZEROS = 0.15
_SHARE_OF_GAPS = 0.3
# A tree that splits only on whether a value is missing has a threshold beyond this.
_LARGEST = 1e30
# Libraries differ in how they round scaled values, so a probe keeps this far from a split on one, relatively.
_CLEARANCE = 1e-6


def complete_rows(predictor: Predictor, seen: Sequence[Traced]) -> Rows:
    """Rows with every category, zeros, and values on both sides of splits.

    Args:
        seen: The columns at every stage of the pipeline. A step may need an input that a later one drops.
    """
    rng = np.random.default_rng(0)
    known = {each.column.input: each.column.known for each in seen if each.column.known}
    count = max([_ROWS, *map(len, known.values())])
    rows: Rows = {}
    for name in predictor.inputs:
        if name in known:
            categories = [each for each in known[name] if each is not None] or known[name]
            rows[name] = rng.permutation(np.resize(np.array(categories, dtype=object), count))
        else:
            rows[name] = _numbers(predictor, name, [each for each in seen if each.column.input == name], count, rng)
    if isinstance(predictor.form, Trees):
        scaled = {each.column.input for each in seen if each.steps}
        return _with_both_sides(predictor, predictor.form, rows, scaled, rng)
    return _unsaturated(predictor, predictor.form, rows, rng) if predictor.is_one_layer else rows


def with_gaps(rows: Rows, names: Sequence[str]) -> Rows:
    """The same rows, with some values of these inputs missing."""
    rng = np.random.default_rng(1)
    gapped = {name: values.copy() for name, values in rows.items()}
    for name in names:
        values = gapped[name]
        values[rng.random(len(values)) < _SHARE_OF_GAPS] = None if values.dtype == object else np.nan
    return gapped


def inputs_that_may_miss(predictor: Predictor) -> list[str]:
    refusing = set()
    for column in predictor.columns:
        try:
            if np.isnan(column.compute(np.array([None]))[0]) and not predictor.form.takes_missing:
                refusing.add(column.input)
        except InputError:
            refusing.add(column.input)
    return [name for name in predictor.used if name not in refusing]


def _numbers(predictor: Predictor, name: str, stages: Sequence[Traced], count: int, rng: np.random.Generator) -> Floats:
    """Spread over the range in which the model responds to an input, as far as the model itself tells that."""
    if any(each.column.is_curved for each in stages):
        return rng.lognormal(2, 1.5, count)
    form, centre, width = predictor.form, 0.0, 1.0
    own = [j for j, column in enumerate(predictor.columns) if column.input == name and column.kind == "value"]
    if scaled := [each for each in stages if each.steps and each.column.kind == "value"]:
        slope, offset = scaled[-1].affine
        centre, width = -offset / slope, 1 / abs(slope)
    elif isinstance(form, Network) and (weight := np.abs(form.layers[0].weights[own]).max(initial=0)) > 1e-12:
        width = 1 / weight
    values = centre + width * rng.normal(size=count) * rng.choice([0.3, 1, 3], count)
    if isinstance(form, Trees) and own:
        splits = np.concatenate([np.zeros(0), *(tree.threshold[tree.column == own[0]] for tree in form.trees)])
        if len(splits := splits[np.abs(splits) < _LARGEST]):
            spread = np.ptp(splits) if np.ptp(splits) > _CLEARANCE * np.abs(splits).max() else width
            values = rng.choice(splits, count) + 0.1 * spread * rng.normal(size=count)
    # Whichever precision a library computes in, it is given the same number.
    return np.where(rng.random(count) < _SHARE_OF_ZEROS, 0.0, values.astype(np.float32).astype(float))


def _with_both_sides(predictor: Predictor, form: Trees, rows: Rows, scaled: set[str], rng: np.random.Generator) -> Rows:
    """Each row is followed down one tree, and two copies are put on either side of a split that it reaches."""
    below, above = ({name: values.copy() for name, values in rows.items()} for _ in range(2))
    numeric = [column.kind == "value" and rows[column.input].dtype == float for column in predictor.columns]
    for i, x in enumerate(predictor.encode(rows) if form.trees else ()):
        tree = form.trees[rng.integers(len(form.trees))]
        if nodes := [n for n in _path(tree, x) if numeric[tree.column[n]] and abs(tree.threshold[n]) < _LARGEST]:
            node = nodes[rng.integers(len(nodes))]
            name, split = predictor.columns[tree.column[node]].input, tree.threshold[node]
            clearance = _CLEARANCE * max(abs(split), rows[name].std()) if name in scaled else 0.0
            below[name][i], above[name][i] = _neighbours(split - clearance)[0], _neighbours(split + clearance)[1]
    return {name: np.concatenate([rows[name], below[name], above[name]]) for name in rows}


def _path(tree: Tree, x: Floats) -> list[int]:
    nodes, node = [], 0
    while (column := tree.column[node]) >= 0:
        nodes.append(node)
        node = tree.left[node] if x[column] <= tree.threshold[node] else tree.right[node]
    return nodes


def _neighbours(split: float) -> tuple[float, float]:
    """The last float32 up to a split, and the first above it. Libraries may take a subnormal number for zero."""
    if abs(split) < 1 / _LARGEST:
        return (-1 / _LARGEST, 0.0) if split < 0 else (0.0, 1 / _LARGEST)
    low = np.float32(split)
    if float(low) > split:
        low = np.nextafter(low, np.float32(-np.inf))
    return float(low), float(np.nextafter(low, np.float32(np.inf)))


def _unsaturated(predictor: Predictor, form: Network, rows: Rows, rng: np.random.Generator) -> Rows:
    """Adds copies that are moved to scores near 0, as a probability near 0 or 1 hides an error in the score."""
    weights = form.layers[0].weights[:, 0]
    curved = {column.input for column in predictor.columns if column.is_curved}
    free = [
        j
        for j, column in enumerate(predictor.columns)
        if column.kind == "value" and rows[column.input].dtype == float and column.input not in curved
    ]
    if not free or predictor.link == "identity":
        return rows
    j = max(free, key=lambda j: abs(weights[j]) * rows[predictor.columns[j].input].std())
    if abs(weights[j]) < 1e-12:
        return rows
    name, scores = predictor.columns[j].input, form.scores(predictor.encode(rows))[:, 0]
    moved = rows | {name: rows[name] + (rng.normal(size=len(scores)) - scores) / weights[j]}
    return {name: np.concatenate([rows[name], moved[name]]) for name in rows}
