"""What a counterfactual's prediction has to be."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from rtocl.errors import InputError
from rtocl.ocl._embed import Embedding
from rtocl.ocl._encoding import listed
from rtocl.ocl._ensemble import Model
from rtocl.ocl._predictor import Predictor
from rtocl.ocl._types import Bools, Category, Floats

# More than an embedding gives up where it follows a curve in pieces.
_CURVE_SLACK = 3e-4


@dataclass(frozen=True)
class WantedOutcome:
    """`sign * outcome <= sign * limit` or, without a limit, that the model predicts `label`."""

    label: Category
    limit: float | None = None
    sign: float = 1.0

    @classmethod
    def of(cls, model: Model, label: Category, at_most: float | None, at_least: float | None) -> "WantedOutcome":
        limits = [(limit, sign) for limit, sign in ((at_most, 1.0), (at_least, -1.0)) if limit is not None]
        if len(limits) > 1 or (not limits and label is None) or any(math.isnan(limit) for limit, _ in limits):
            raise InputError("Give a label, or one number as at_most or at_least.")
        if limits:
            return cls(label, *limits[0])
        first = model.members[0]
        if len(model.members) == 1:
            return cls(label)
        if len(first.classes) != 2:
            raise InputError("Only an ensemble of two classes predicts a label. Give at_most or at_least.")
        return cls(label, (0.0 if first.margin_only else 0.5) + 1e-9, -1.0)

    def __str__(self) -> str:
        if self.limit is None:
            return f"the class {listed([self.label])}"
        return f"an outcome of at {'most' if self.sign > 0 else 'least'} {self.limit:g}"

    def holds(self, model: Model, rows: Any) -> Bools:
        """By the model's own prediction."""
        if self.limit is None:
            return np.array([label == self.label for label in model.members[0].classify(rows)])
        return self.sign * model.predict(rows) <= self.sign * self.limit

    def channels(self, member: Predictor) -> Floats:
        """Combinations of a member's scores, as columns, such that a rise in any of them is for the worse."""
        own = member.selector
        if member.outputs > 1 and (self.limit is None or member.link == "softmax"):
            leads = (np.eye(len(own))[own == 0] - own).T
            return np.asarray(leads if self.limit is None else -self.sign * leads)
        return (-own if self.limit is None else self.sign * own)[:, None]

    def excess(self, members: Sequence[Predictor], channels: Floats) -> Floats:
        """How far each row of all members' channels is from the goal. Below 0 it holds, and above 0 it does not."""
        if self.limit is None:
            return np.asarray(channels.max(axis=1))
        outcomes = [
            1 / (1 + np.exp(np.minimum(-self.sign * own, 700)).sum(axis=1))
            if member.link == "softmax"
            else member.outcome(self.sign * own[:, 0])
            for member, own in zip(members, np.split(channels, len(members), axis=1), strict=True)
        ]
        return np.asarray(self.sign * (np.mean(outcomes, axis=0) - self.limit))

    def slack(self, model: Model) -> float:
        """By how much an embedding of this model may miss the edge of the goal."""
        links = {member.link for member in model.members}
        curved = "softmax" in links or (len(model.members) > 1 and links != {"identity"})
        return _CURVE_SLACK * len(model.members[0].classes or "1") * (curved and self.limit is not None)

    def met(self, embedded: Embedding, spare: float) -> list[cp.Constraint]:
        if self.limit is None:
            return embedded.predicts(self.label)
        return (embedded.at_most if self.sign > 0 else embedded.at_least)(self.limit - self.sign * spare)

    def broken(self, model: Model, embedded: Embedding) -> list[list[cp.Constraint]]:
        """The ways to break the goal, or to touch its edge."""
        if self.limit is None:
            return [embedded.predicts(other) for other in model.members[0].classes if other != self.label]
        edge = self.limit - self.sign * self.slack(model)
        return [(embedded.at_least if self.sign > 0 else embedded.at_most)(edge)]
