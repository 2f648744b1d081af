"""The question that a plan answers, apart from any risk limit."""

from dataclasses import dataclass

from rtocl.dose.matrix import DoseMatrix
from rtocl.dose.uncertainty import ErrorScenario
from rtocl.errors import InputError
from rtocl.evaluation.given import Delivered, Earlier
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.patient.grid import Grid, Image
from rtocl.patient.patient import Patient
from rtocl.protocol.protocol import Protocol
from rtocl.techniques.clinic.plan import ClinicPlan
from rtocl.techniques.technique import Technique


@dataclass(frozen=True, eq=False)
class Case:
    """A value. What is slow to derive from it is kept in a `Workspace`.

    Attributes:
        robust: Whether the protocol's robust goals have to hold in every error scenario.
        mimicked: A dose, closeness to which is the objective in place of the protocol's.
        fixed_dose: What is added to the technique's dose, on its grid. The anchor of a clinic's plan is one.
        delivered: The fractions that are given. The variables stay those of a whole course, whose rest is delivered.
        earlier: The courses before this one.
    """

    patient: Patient
    protocol: Protocol
    technique: Technique
    robust: bool = False
    mimicked: Image | None = None
    fixed_dose: Image | None = None
    delivered: Delivered | None = None
    earlier: Earlier | None = None

    def __post_init__(self) -> None:
        if self.robust and self.mimicked:
            raise InputError(
                "The clinical dose is not known under errors, so it sets no robust goals. Leave out --robust."
            )
        self.technique.check(robust=self.robust)
        if self.fixed_dose and self.fixed_dose.grid != self.grid:
            raise InputError("The fixed dose is on another grid than the plan.")

    @property
    def matrix(self) -> DoseMatrix:
        return self.technique.matrix

    @property
    def grid(self) -> Grid:
        return self.technique.linear.grid

    @property
    def is_anchored(self) -> bool:
        """Whether its plans are changes of the clinic's own."""
        return isinstance(self.technique, ClinicPlan)

    @property
    def remaining_fractions(self) -> int:
        return self.protocol.fractions - (self.delivered.fractions if self.delivered else 0)

    @property
    def remaining_share(self) -> float:
        return self.remaining_fractions / self.protocol.fractions

    @property
    def coverage(self) -> Feature:
        """The near-minimum dose of the main target: the PTV, or else the target of the highest dose."""
        outer = [name for name in self.patient.targets if name != "GTV"] or ["GTV"]
        return Feature("PTV" if "PTV" in outer else outer[0], Metric("D", 98))

    @property
    def scenarios(self) -> tuple[ErrorScenario, ...]:
        """Those that a plan has to withstand."""
        return self.protocol.uncertainty.scenarios(self.technique.engine.modality) if self.robust else ()
