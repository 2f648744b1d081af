"""The options of planning, as one object behind `plan`, `adapt`, `sweep` and `cohort`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

from rtocl._runtime.arguments import AnyPath, name_or_path, optional_path
from rtocl._runtime.flags import flags
from rtocl.dose.engine import Engine
from rtocl.dose.matrix import DoseMatrix
from rtocl.dose.photon.engine import PhotonEngine
from rtocl.errors import InputError
from rtocl.io.engines import make_engine
from rtocl.io.machine_file import is_linac
from rtocl.io.mlc_file import with_mlc
from rtocl.io.protocol_file import load_protocol
from rtocl.patient.grid import Grid
from rtocl.patient.patient import Patient
from rtocl.planning.commands import PROTOCOL_FILE
from rtocl.protocol.prescription import Prescription
from rtocl.protocol.protocol import BUILT_IN, Delivery, Protocol

_FILES = ("protocol", "machine", "calibration", "mlc")


@dataclass(frozen=True, kw_only=True)
class PlanOptions:
    """`rtocl.plan` describes each."""

    protocol: AnyPath | Protocol | None = None
    prescription: Prescription | None = None
    fractions: int | None = None
    gantry_deg: Sequence[float] | None = None
    grid_mm: float | None = None
    tolerance_gy: float | None = None
    modality: str | None = None
    engine: str | Engine | Callable[[Patient, Grid], Any] = "pencil"
    matrix: DoseMatrix | None = None
    machine: AnyPath | None = None
    calibration: AnyPath | None = None
    primaries: int | None = None
    delivery: str | None = None
    min_mu: float | None = None
    mlc: AnyPath | None = None
    robust: bool = False
    solver: str = "native"
    beams: int | None = None
    time_limit_s: float | None = None
    energy: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.engine, type) and issubclass(self.engine, Engine):
            raise InputError(f"The engine is a class. Give an instance of it: {self.engine.__name__}().")
        if self.delivery == "clinic" and (self.gantry_deg or self.min_mu):
            raise InputError(
                "--delivery clinic keeps the plan's own beams and limits. Leave out --gantry and --min-mu."
            )
        if self.beams is not None and self.gantry_deg:
            raise InputError("Give either --beams, to search for angles, or --gantry.")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """From a function's arguments, so that it need not list them again."""
        return cls(**{each.name: arguments[each.name] for each in fields(cls) if each.name in arguments})

    @property
    def has_own_matrix(self) -> bool:
        return self.matrix is not None or not isinstance(self.engine, str | Engine)

    def absolute(self) -> Self:
        """With paths that hold in any working folder."""
        given = {name: getattr(self, name) for name in _FILES}
        if self.protocol is not None and not isinstance(self.protocol, Protocol):
            given["protocol"] = None if (own := name_or_path(self.protocol)) in BUILT_IN else own
        paths: dict[str, Any] = {
            name: Path(each).absolute()
            for name, each in given.items()
            if each and not isinstance(each, Protocol) and Path(each).exists()
        }
        return replace(self, **paths)

    def flags(self, *names: str) -> list[str]:
        """These options as words, or all that differ from their defaults. A path may give the patient away."""
        names = names or tuple(
            each.name for each in fields(self) if not _is_default(getattr(self, each.name), each.default)
        )
        values = {name: getattr(self, name) for name in names}
        for name in (name for name in _FILES if values.get(name)):
            values[name] = PROTOCOL_FILE if isinstance(values[name], Protocol) else Path(values[name]).name
        return flags(**values)

    def setup(self, usual_modality: str = "proton") -> tuple[Protocol, Engine]:
        """The protocol with these beams and this delivery, and the engine with its machine."""
        chosen = load_protocol("nsclc" if self.protocol is None else self.protocol)
        beams, delivery, mlc = chosen.beams, self.delivery, self.mlc
        if self.gantry_deg is not None:
            beams = replace(beams, gantry_deg=tuple(0.0 if angle == 360 else float(angle) for angle in self.gantry_deg))
        if self.grid_mm is not None:
            beams = replace(beams, grid_mm=float(self.grid_mm))
        given: dict[str, Any] = {"technique": delivery, "mlc": mlc and str(mlc), "min_mu": self.min_mu}
        how = replace(chosen.delivery, **{key: value for key, value in given.items() if value is not None})
        wanted = self.engine if isinstance(self.engine, str | Engine) else "pencil"
        has_leaves = how.technique in ("imrt", "vmat") or delivery == "fluence"
        if has_leaves or self.energy or (self.machine and is_linac(self.machine)) or (mlc and delivery):
            usual_modality = "photon"
        modality = self.modality or (usual_modality if isinstance(wanted, str) else wanted.modality)
        files = optional_path(self.machine), optional_path(self.calibration)
        engine = make_engine(modality, wanted, *files, self.primaries, self.energy)
        if modality == "proton" and (mlc or delivery not in (None, "fluence", "clinic")):
            raise InputError("Only photons have leaves. Give --modality photon, or leave out --delivery and --mlc.")
        if modality == "photon" and self.min_mu:
            raise InputError("--min-mu is for proton spots. Leave it out for photons.")
        if mlc and how.technique == "fluence":
            raise InputError("Ideal fluences have no leaves. Add --delivery imrt or vmat, or leave out --mlc.")
        if isinstance(engine, PhotonEngine) and how.technique != "fluence":
            if mlc or how.mlc not in (Delivery.mlc, engine.machine.mlc.name):
                engine = replace(engine, machine=with_mlc(engine.machine, how.mlc))
            else:  # the machine keeps its own
                how = replace(how, mlc=engine.machine.mlc.name)
        return replace(chosen, beams=beams, delivery=replace(how, mlc=Path(how.mlc).name)), engine


def _is_default(value: Any, default: Any) -> bool:
    return value is None or (isinstance(value, str | bool) and value == default)
