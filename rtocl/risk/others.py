"""The published risks that a plan's review shows beside those that it was adapted to."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from rtocl.errors import InputError
from rtocl.patient.names import name_key
from rtocl.risk.applied import Applied
from rtocl.risk.context import GTV_CC
from rtocl.risk.published import PUBLISHED
from rtocl.risk.requests import RiskLimit


def known_risks(facts: Mapping[str, Any]) -> Iterator[Applied]:
    """Each whose whole context is among these facts, in a form that it takes."""
    by_key = {name_key(name): value for name, value in facts.items()}
    for model in (model for model in PUBLISHED.values() if not model.benefit):
        given = {each.name: by_key[key] for each in model.context if (key := name_key(each.name)) in by_key}
        if len(given) == len(model.context):
            with suppress(InputError):
                if None not in (context := model.read_context(given)).values():
                    yield Applied(RiskLimit(model, 1), context)


def facts_for_risks(facts: Mapping[str, Any]) -> dict[str, Any]:
    """Those that complete a model's context, as it reads them. The GTV's volume is left to the contours."""
    known = known_risks({**facts, GTV_CC.name: 1})
    return {name: value for each in known for name, value in each.context.items() if name != GTV_CC.name}
