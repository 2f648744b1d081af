"""The binomial models of statsmodels, read from their results. The library is not imported."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rtocl.errors import InputError
from rtocl.ocl._comparison import compare
from rtocl.ocl._encoding import Column
from rtocl.ocl._network import Layer, Network
from rtocl.ocl._pipelines import Traced, plain
from rtocl.ocl._predictor import Link, Predictor
from rtocl.ocl._types import Category

_LINKS: dict[str, Link] = {"logit": "logistic", "probit": "probit", "cloglog": "cloglog"}


def from_statsmodels(results: Any, inputs: Sequence[str] | None) -> Predictor:
    if not hasattr(results, "params"):
        raise InputError("Give the result of this statsmodels model's fit(), and not the model.")
    model = results.model
    is_binomial = type(model).__name__ == "GLM" and type(model.family).__name__ == "Binomial"
    link = _LINKS.get(type(model.family.link if is_binomial else model).__name__.lower())
    if link is None or np.any(getattr(model, "offset", None)):
        raise InputError(
            f"This {type(model).__name__} cannot be embedded. Of statsmodels, use Logit, Probit, or a binomial GLM "
            "with the logit, probit or cloglog link, and no offset."
        )
    frame, at = getattr(model.data, "frame", None), model.data.const_idx
    if model.exog is None and (frame is None or at is not None):
        raise InputError(
            f"This {type(model).__name__} has lost its data, which tell its inputs from its constant. Give the result "
            "as fit() returned it: before remove_data(), or saved without remove_data=True."
        )
    terms, weights, bias = list(model.exog_names), np.asarray(results.params, dtype=float), 0.0
    constant = None
    if at is not None and np.ptp(model.exog[:, at]) == 0:
        constant = model.exog[0, at]
        bias, weights = weights[at] * constant, np.delete(weights, at)
        del terms[at]
    if frame is not None:
        columns = [_column(term, frame) for term in terms]
    else:
        is_named = hasattr(model.data.orig_exog, "columns")
        columns = [Column(str(term) if is_named else f"x{i}") for i, term in enumerate(terms)]
    seen = list(dict.fromkeys(column.input for column in columns))
    if not len(set(names := tuple(inputs or seen))) == len(names) == len(seen):
        raise InputError(f"The model has {len(seen)} inputs. Give as many different names, not {', '.join(names)}.")
    renamed = tuple(replace(column, input=names[seen.index(column.input)]) for column in columns)
    form = Network((Layer(weights[:, None], np.array([bias])),))
    predictor = Predictor(names, renamed, form, link, _classes(model.endog_names), 1)

    def library(rows: Any) -> Any:
        if frame is not None:
            return results.predict(rows.set_axis(seen, axis=1))
        design = rows.to_numpy(float)
        return results.predict(design if constant is None else np.insert(design, at, constant, axis=1))

    if names:
        compare(predictor, library, list(map(Traced, renamed)), type(model).__name__)
    return predictor


def _classes(outcomes: Any) -> tuple[Category, Category]:
    """An outcome in words has a column for each, such as rp[no], and the model gives the probability of the first."""
    matches = [re.fullmatch(r".*?\[(.*)\]", str(name)) for name in (outcomes if isinstance(outcomes, list) else ())]
    words = [match[1] for match in matches if match]
    return (words[1], words[0]) if len(words) == 2 else (0, 1)


def _column(term: str, frame: Any) -> Column:
    """The column for one term of a formula."""
    if term in frame:
        return Column(term)
    if (match := re.fullmatch(r"(?:np|numpy)\.(sqrt|log)\((\w+)\)", term)) and match[2] in frame:
        return Column(match[2], "sqrt" if match[1] == "sqrt" else "ln")
    match = re.fullmatch(r"(?:C\((\w+)(?:, ?Treatment[^:]*)?\)|(\w+))\[(?:T\.)?([^\]]*)\]", term)
    if match and (name := match[1] or match[2]) in frame:
        known = tuple(each for each in dict.fromkeys(map(plain, frame[name])) if each is not None)
        if own := tuple(each for each in known if str(each) == match[3]):
            return Column(name, "among", categories=own, known=known)
    raise InputError(f"The term {term} cannot be embedded. Use columns, categories, np.sqrt and np.log.")
