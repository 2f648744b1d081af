"""Dose that is already given, from arguments that name files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from rtocl._runtime.arguments import AnyPath, as_list
from rtocl._runtime.flags import flags
from rtocl.errors import InputError
from rtocl.evaluation.given import Earlier
from rtocl.patient.patient import Patient
from rtocl.planning.given import with_delivered, with_earlier
from rtocl.planning.plan import Plan

Prior = AnyPath | Sequence[AnyPath] | None


@dataclass(frozen=True)
class GivenOptions:
    """`rtocl.adapt` describes each."""

    prior: Prior = None
    prior_fractions: int | None = None
    prior_scale: float | None = None
    delivered: int | None = None

    def __post_init__(self) -> None:
        if not self._paths and (self.prior_fractions is not None or self.prior_scale is not None):
            raise InputError(
                "--prior-fractions and --prior-scale are of an earlier course. Give its dose with --prior."
            )

    @property
    def _paths(self) -> list[Path]:
        return [] if self.prior is None else list(map(Path, as_list(self.prior)))

    def earlier(self, patient: Patient) -> Earlier | None:
        if not self._paths:
            return None
        from rtocl.io.dicom.earlier import read_earlier  # adapting a plan needs none of the DICOM readers

        return read_earlier(self._paths, patient, self.prior_fractions, self.prior_scale)

    def applied(self, plan: Plan) -> Plan:
        plan = with_earlier(plan, earlier) if (earlier := self.earlier(plan.case.patient)) else plan
        return plan if self.delivered is None else with_delivered(plan, self.delivered)

    def flags(self) -> list[str]:
        """A path may give the patient away."""
        names = [f"PRIOR{number or ''}" for number in range(len(self._paths))]
        return flags(
            prior=names, prior_fractions=self.prior_fractions, prior_scale=self.prior_scale, delivered=self.delivered
        )
