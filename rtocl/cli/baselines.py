"""The options that say how a DICOM folder becomes a baseline plan, for `plan`, `adapt`, `sweep` and `cohort`."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import rtocl
from rtocl._runtime.flags import flag, keyword_of
from rtocl.cli import options
from rtocl.errors import InputError

if TYPE_CHECKING:
    from rtocl import Plan


_READERS: dict[str, Callable[[Any], Any]] = {
    "gantry": options.read_angles,
    "prescription": options.read_prescription,
    "structure": options.read_structures,
}
_OF_READING = ("structures", "series", "structure_set", "ignore", "accept", "overrides", "doses", "dose_scale")
_OF_EARLIER = ("prior", "prior_fractions", "prior_scale")


@dataclass(frozen=True)
class ForAnyPatient:
    """A flag here becomes the keyword of that name, or of the one that `_runtime/flags.py` gives it."""

    protocol: options.Protocol = None
    prescription: options.Prescribed = None
    fractions: options.Fractions = None
    structure: options.Structures = None
    ignore: options.Ignore = None
    accept: options.Accept = None
    override: options.Overrides = None
    gantry: options.Gantry = None
    grid: options.Grid = None
    modality: options.Modality = None
    delivery: options.Delivery = None
    mlc: options.Mlc = None
    min_mu: options.MinMu = None
    machine: options.Machine = None
    energy: options.Energy = None
    calibration: options.Calibration = None
    engine: options.Engine = None
    primaries: options.Primaries = None
    tolerance: options.Tolerance = None

    @property
    def given(self) -> dict[str, Any]:
        return {each.name: value for each in fields(self) if (value := getattr(self, each.name)) is not None}

    def keywords(self) -> dict[str, Any]:
        return {
            keyword_of(name): _READERS[name](value) if name in _READERS else value for name, value in self.given.items()
        }


@dataclass(frozen=True)
class FromDicom(ForAnyPatient):
    """With those that choose among one patient's files. A cohort has columns for them."""

    series: options.Series = None
    structure_set: options.StructureSet = None
    rtdose: options.Doses = None
    dose_scale: options.DoseScale = None
    prior: options.Prior = None
    prior_fractions: options.PriorFractions = None
    prior_scale: options.PriorScale = None

    def earlier(self, path: Path) -> dict[str, Any]:
        """The keywords of an earlier course, if `open` leaves that to be added to a saved plan."""
        from rtocl.io.staging import is_plan_folder

        return {name: getattr(self, name) for name in _OF_EARLIER if is_plan_folder(path)}

    def plan(self, dicom: Path, baseline: str, **others: Any) -> "Plan":
        from rtocl.planning.clinical import is_clinical
        from rtocl.planning.rehearsal import compiling_ahead

        planning = self.keywords()
        reading = {name: planning.pop(name) for name in _OF_READING if name in planning}
        with compiling_ahead():
            if is_clinical(baseline) or self.delivery == "clinic":
                treatment = rtocl.load_treatment(dicom, fractions=self.fractions, **reading)
                return rtocl.plan(treatment, **planning, **others)
            if self.rtdose or self.dose_scale is not None:
                raise InputError("--rtdose and --dose-scale are for the folder's own dose. Add --baseline clinical.")
            return rtocl.plan(rtocl.load_patient(dicom, **reading), **planning, **others)

    def open(self, path: Path) -> "Plan":
        """A plan folder, or the clinical dose of a DICOM folder."""
        from rtocl.io.staging import is_plan_folder

        if path.exists() and not is_plan_folder(path):
            return self.plan(path, "clinical")
        for name in (name for name in self.given if name not in ("accept", *_OF_EARLIER)):
            raise InputError(f"{flag(name)} is for DICOM, and {path} is a plan. Give it to rtocl plan.")
        return rtocl.load_plan(path)


def with_dicom_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command's argument `source` becomes one option for each field of its class."""
    group = inspect.signature(command).parameters["source"].annotation
    shared = inspect.signature(group).parameters

    @functools.wraps(command)
    def whole(**given: Any) -> None:
        command(source=group(**{name: given.pop(name) for name in shared}), **given)

    own = [each for name, each in inspect.signature(command).parameters.items() if name != "source"]
    every = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *shared.values())]
    vars(whole)["__signature__"] = inspect.Signature(every)
    whole.__annotations__ = {each.name: each.annotation for each in every}
    return whole
