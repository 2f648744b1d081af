"""A dose that was planned elsewhere, with its structures."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from rtocl.dose.evaluator import Evaluator
from rtocl.dose.metrics import Feature, Metric
from rtocl.patient.grid import Image
from rtocl.patient.structure import Structure


@dataclass(frozen=True, eq=False, repr=False)
class Treatment:
    """A dose in Gy, and the structures to measure it in.

    Attributes:
        origins: For each standard structure, in words, where it came from.
        fractions: Their number, if the plan gives a single one.
    """

    dose: Image
    structures: Mapping[str, Structure]
    origins: Mapping[str, str]
    fractions: int | None
    warnings: tuple[str, ...]
    patient_id: str = field(default="")

    def __repr__(self) -> str:
        return f"<Treatment: up to {self.dose.values.max():.1f} Gy, structures {', '.join(self.structures)}>"

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.structures, self.dose.grid)

    def metric(self, structure: str, metric: str) -> float:
        """A dose metric of a structure. What lies outside the dose grid counts as receiving no dose."""
        return self.evaluator.measure(Feature(structure, Metric.parse(metric)), self.dose)

    def uncovered(self, structures: Iterable[str]) -> list[str]:
        """A warning for each of these structures that the dose grid does not cover."""
        shares = {name: self.evaluator.sampler(name).uncovered for name in structures}
        return [
            f"{100 * share:.3g}% of '{name}' lies outside the dose grid, and counts as receiving no dose."
            for name, share in shares.items()
            if share > 0
        ]
