"""What can be asked of a learned model when a plan is adapted."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import ClassVar, Final, Literal

from rtocl.errors import InputError
from rtocl.ocl.internal import allowed_violations
from rtocl.risk.model import RiskModel

LOWEST: Final = "lowest"


def _check(request: "Request") -> None:
    model = request.model
    if not isinstance(model, RiskModel):
        raise InputError("A limit or term needs a RiskModel. Use rtocl.load_model or RiskModel.from_sklearn.")
    if isinstance(request.bound, str):
        raise InputError(f"A limit is a probability from 0 to 1, not '{request.bound}'.")
    if (bound := request.bound) is not None and not 0 <= bound <= 1:
        hint = f" For {bound:g}%, give {bound / 100:g}." if 1 < bound <= 100 else ""
        raise InputError(f"A limit is a probability from 0 to 1, not {bound:g}.{hint}")
    if model.benefit and isinstance(request, RiskLimit) and request.bound < 1:
        raise InputError(f"{model.name} predicts a good outcome. Give it with --benefit and --min-benefit.")
    if request.alpha is not None:
        if (voters := len(model.voters)) < 2:
            raise InputError(f"A violation share needs an ensemble or a forest, or an interval. {model.name} has none.")
        if allowed_violations(request.alpha, voters) >= voters:
            raise InputError("A violation share of 1 lets every model break the limit. Give less, such as 0.1.")
    if not 0 <= request.margin < math.inf:
        raise InputError(f"A margin is 0 or more, not {request.margin:g}.")
    if request.trust_region and not model.trust_points:
        raise InputError(f"The model {model.name} holds no training data. Train it again with --trust-region.")


@dataclass(frozen=True)
class RiskLimit:
    """The risk that a model predicts for the plan must be at most `max_risk`, a probability.

    Args:
        model: A risk model, from `load_model`, `train` or `RiskModel.from_sklearn`.
        max_risk: The highest risk allowed, as a probability from 0 to 1; or "lowest", for the lowest within reach.
        alpha: The share of an ensemble's members, or a forest's trees, that may exceed the limit. Without it, the limit
            is on their mean. For a model with a covariance or an interval, the limit holds with confidence 1 - alpha.
        trust_region: Keeps the plan within the convex hull of the model's training data.
        margin: The limit holds even if each dose feature is off by this much, in its metric's unit: Gy, % or cc.

    Raises:
        InputError: If the number is not usable, or the model cannot take an option.

    Example:
        >>> model = rtocl.load_model("rp-quantec-2010")
        >>> rtocl.RiskLimit(model, 0.2).max_risk
        0.2
    """

    model: RiskModel
    max_risk: float | Literal["lowest"]
    _: KW_ONLY
    alpha: float | None = None
    trust_region: bool = False
    margin: float = 0.0

    sign: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        if isinstance(self.max_risk, str) and self.max_risk != LOWEST:
            raise InputError(f"A limit is a probability from 0 to 1, or the word lowest, not '{self.max_risk}'.")
        _check(self)

    @property
    def bound(self) -> float:
        return 0.0 if self.max_risk == LOWEST else self.max_risk


@dataclass(frozen=True)
class BenefitLimit:
    """The probability of a good outcome, such as tumour control, must be at least `min_benefit`.

    Args:
        model: A risk model, from `load_model`, `train` or `RiskModel.from_sklearn`.
        min_benefit: The lowest probability allowed, from 0 to 1.
        alpha: The share of an ensemble's members, or a forest's trees, that may break the limit. Without it, the limit
            is on their mean.
        trust_region: Keeps the plan within the convex hull of the model's training data.
        margin: The limit holds even if each dose feature is off by this much, in its metric's unit: Gy, % or cc.

    Raises:
        InputError: If the number is not usable, or the model cannot take an option.

    Example:
        >>> model = rtocl.load_model("rp-quantec-2010")
        >>> rtocl.BenefitLimit(model, 0.6).min_benefit
        0.6
    """

    model: RiskModel
    min_benefit: float
    _: KW_ONLY
    alpha: float | None = None
    trust_region: bool = False
    margin: float = 0.0

    sign: ClassVar[float] = -1.0

    def __post_init__(self) -> None:
        _check(self)

    @property
    def bound(self) -> float:
        return self.min_benefit


@dataclass(frozen=True)
class RiskTerm:
    """Adds a model's probability to the objective.

    Args:
        model: A risk model, from `load_model`, `train` or `RiskModel.from_sklearn`.
        weight: Its factor, in units of the objective. A negative one rewards a benefit.

    Raises:
        InputError: If the number is not usable, or the model cannot take an option.

    Example:
        >>> model = rtocl.load_model("rp-quantec-2010")
        >>> rtocl.RiskTerm(model, 10).weight
        10
    """

    model: RiskModel
    weight: float

    bound: ClassVar[None] = None
    alpha: ClassVar[None] = None
    trust_region: ClassVar[bool] = False
    margin: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        _check(self)
        if not math.isfinite(self.weight) or self.weight == 0:
            raise InputError(f"The weight of a term must be a number other than 0, not {self.weight:g}.")

    @property
    def sign(self) -> float:
        return math.copysign(1, self.weight)


Request = RiskLimit | BenefitLimit | RiskTerm


def with_bound(request: Request, bound: float) -> Request:
    """The same request under another limit. A term has none."""
    if isinstance(request, RiskLimit):
        return replace(request, max_risk=bound)
    return replace(request, min_benefit=bound) if isinstance(request, BenefitLimit) else request


def wants_lowest(request: Request) -> bool:
    return isinstance(request, RiskLimit) and request.max_risk == LOWEST


def settings(request: Request) -> dict[str, float | bool | None]:
    """The arguments that a request was made with, but for its model."""
    return {key: value for key, value in vars(request).items() if key != "model"}
