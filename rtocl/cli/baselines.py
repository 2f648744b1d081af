"""The options that say how a DICOM folder becomes a baseline plan. `plan`, `adapt` and `sweep` share them."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import rtocl
from rtocl.cli import options
from rtocl.errors import InputError

if TYPE_CHECKING:
    from rtocl import Plan


@dataclass(frozen=True)
class FromDicom:
    protocol: options.Protocol = None
    prescription: options.Prescribed = None
    fractions: options.Fractions = None
    structure: options.Structures = None
    series: options.Series = None
    structure_set: options.StructureSet = None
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
    calibration: options.Calibration = None
    rtdose: options.Doses = None
    dose_scale: options.DoseScale = None
    tolerance: options.Tolerance = None

    def plan(self, dicom: Path, baseline: str, **others: Any) -> "Plan":
        from rtocl.planning.clinical import is_clinical

        angles, doses = options.read_angles(self.gantry), options.read_prescription(self.prescription)
        reading: dict[str, Any] = {
            "structures": options.read_structures(self.structure),
            "series": self.series,
            "structure_set": self.structure_set,
            "ignore": self.ignore or (),
            "accept": self.accept or (),
            "overrides": self.override or (),
        }
        if not is_clinical(baseline) and (self.rtdose or self.dose_scale):
            raise InputError("--rtdose and --dose-scale are for the folder's own dose. Add --baseline clinical.")
        return rtocl.plan(
            rtocl.load_treatment(
                dicom, doses=self.rtdose or (), dose_scale=self.dose_scale, fractions=self.fractions, **reading
            )
            if is_clinical(baseline)
            else rtocl.load_patient(dicom, **reading),
            self.protocol,
            prescription=doses,
            fractions=self.fractions,
            gantry_deg=angles,
            grid_mm=self.grid,
            modality=self.modality,
            delivery=self.delivery,
            mlc=self.mlc,
            min_mu=self.min_mu,
            machine=self.machine,
            calibration=self.calibration,
            tolerance_gy=self.tolerance,
            **others,
        )

    def open(self, path: Path) -> "Plan":
        """A plan folder, or the clinical dose of a DICOM folder."""
        from rtocl.io.staging import is_plan_folder

        if path.exists() and not is_plan_folder(path):
            return self.plan(path, "clinical")
        for name in (
            each.name for each in fields(self) if each.name != "accept" and getattr(self, each.name) is not None
        ):
            raise InputError(f"--{name.replace('_', '-')} is for DICOM, and {path} is a plan. Give it to rtocl plan.")
        return rtocl.load_plan(path)


def with_dicom_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command's argument `source` becomes one option for each field of `FromDicom`."""
    shared = inspect.signature(FromDicom).parameters

    @functools.wraps(command)
    def whole(**given: Any) -> None:
        command(source=FromDicom(**{name: given.pop(name) for name in shared}), **given)

    own = [each for name, each in inspect.signature(command).parameters.items() if name != "source"]
    every = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *shared.values())]
    vars(whole)["__signature__"] = inspect.Signature(every)
    whole.__annotations__ = {each.name: each.annotation for each in every}
    return whole
