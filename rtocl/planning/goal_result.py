"""The verdict on a goal."""

from dataclasses import asdict, dataclass

from rtocl.protocol.goals import Goal


@dataclass(frozen=True)
class GoalResult:
    """A goal with its value.

    Attributes:
        scenario: The errors under which the value is worst, if any were considered.
        unknown: Why it cannot be said whether the goal is met, if so. It then counts as not met.
    """

    goal: str
    value: float
    met: bool
    scenario: str = ""
    unknown: str = ""

    @classmethod
    def worst(cls, goal: Goal, values: dict[str, float]) -> "GoalResult":
        scenario = max(values, key=lambda name: goal.violation(values[name]))
        return cls(str(goal), values[scenario], goal.violation(values[scenario]) <= 0, scenario)

    def summary(self) -> dict[str, str | float | bool]:
        return {key: value for key, value in asdict(self).items() if value != ""}
