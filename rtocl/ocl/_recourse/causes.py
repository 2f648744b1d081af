"""Causal relations as regressions, however they were given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rtocl.errors import InputError, did_you_mean
from rtocl.ocl._encoding import Column
from rtocl.ocl._ensemble import Model
from rtocl.ocl._network import Layer, Network
from rtocl.ocl._predictor import Predictor
from rtocl.ocl._recourse.space import Table
from rtocl.ocl._sklearn import from_sklearn


def as_regression(child: str, given: Any, inputs: tuple[str, ...], data: Table | None) -> Model:
    names_only = isinstance(given, list | tuple) and all(isinstance(each, str) for each in given)
    parents = tuple(given if names_only or isinstance(given, Mapping) else from_sklearn(given).inputs)
    others = [name for name in inputs if name != child]
    for name in [name for name in parents if name not in others]:
        raise InputError(f"'{name}'{did_you_mean(name, others)} is not another input, so it cannot cause '{child}'.")
    if isinstance(given, Mapping):
        layer = Layer(np.array([list(given.values())], dtype=float).T, np.zeros(1))
        return Predictor(parents, tuple(map(Column, parents)), Network((layer,)))
    model = _learned(child, parents, data) if names_only else from_sklearn(given)
    if any(member.link != "identity" or member.classes for member in model.members):
        raise InputError(f"The cause of '{child}' must be a regression without a link function.")
    return model


def _learned(child: str, parents: tuple[str, ...], data: Table | None) -> Model:
    import pandas as pd

    from rtocl.ocl._selection import select_model

    if data is None:
        raise InputError(f"Learning what causes '{child}' needs data.")
    table = pd.DataFrame({name: data[name] for name in (child, *parents)}).infer_objects().dropna(subset=child)
    # A tree's steps would tie the child to a few values.
    return select_model(table[list(parents)], table[child], learners=("linear", "network")).model
