"""A linac as data: its geometry, its multileaf collimator (MLC), and a beam model for each energy."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np

from rtocl._runtime.arrays import Floats
from rtocl.errors import InputError

# Half of the largest field.
OPEN_MM = 200.0
# The compiled kernels have this many.
COMPONENTS = 4


@dataclass(frozen=True)
class MLC:
    """Lengths are at the isocentre. Leaves move along X, and pairs are listed from the lowest Y on.

    Attributes:
        transmission: The share of the fluence that passes through a leaf.
        dlg_mm: The dosimetric leaf gap, by which the rounded ends widen each pair's opening.
        least_gap_mm: Between the two leaves of a pair.
        span_mm: How far one leaf of a bank can stand out from another.
    """

    name: str
    leaf_widths_mm: tuple[float, ...]
    transmission: float
    dlg_mm: float
    least_gap_mm: float
    span_mm: float
    leaf_speed_mm_s: float
    has_x_jaws: bool

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "MLC":
        return cls(**{**data, "leaf_widths_mm": tuple(map(float, data["leaf_widths_mm"]))})

    @property
    def boundaries_mm(self) -> Floats:
        edges = np.r_[0.0, np.cumsum(self.leaf_widths_mm)]
        return np.asarray(edges - edges[-1] / 2)


@dataclass(frozen=True)
class KernelComponent:
    """One way in which released energy travels on. `transport` has the equations.

    Attributes:
        share: Its dose in Gy for 100 MU, at equilibrium and without attenuation.
        rate_per_mm: At which it is absorbed in water.
        sigma_per_range: Its lateral spread, over the distance that it has come.
        at_skin: Its energy at the surface, relative to the TERMA.
    """

    share: float
    rate_per_mm: float
    sigma_per_range: float
    at_skin: float


@dataclass(frozen=True)
class BeamModel:
    """One energy of a linac, such as "6X".

    Attributes:
        head_scatter: The share of a large field's fluence that comes from the head, and not straight from the source.
            It is a second Gaussian source, of the width `head_sigma_mm`.
    """

    name: str
    nominal_mv: float
    attenuation_per_mm: float
    components: tuple[KernelComponent, ...]
    source_sigma_mm: float
    head_scatter: float
    head_sigma_mm: float
    dose_rate_mu_min: float
    least_dose_rate_mu_min: float

    def __post_init__(self) -> None:
        if len(self.components) != COMPONENTS:
            raise InputError(f"The beam {self.name} has {len(self.components)} kernel components. Give {COMPONENTS}.")

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "BeamModel":
        return cls(**{**data, "components": tuple(KernelComponent(**each) for each in data["components"])})

    @property
    def lateral(self) -> Floats:
        """The components' shares, and below them their lateral spreads."""
        return np.array([(each.share, each.sigma_per_range) for each in self.components], dtype=np.float32).T.copy()

    @property
    def axial(self) -> Floats:
        """Their rates of absorption, and below them their energy at the skin."""
        return np.array([(each.rate_per_mm, each.at_skin) for each in self.components], dtype=np.float32).T.copy()


@dataclass(frozen=True)
class PhotonMachine:
    """`source_mm` is the distance from the source to the axis."""

    name: str
    source_mm: float
    gantry_speed_deg_s: float
    least_gantry_speed_deg_s: float
    mlc: MLC
    energies: tuple[BeamModel, ...]

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "PhotonMachine":
        """Its `mlc` is a table, or the name of a built-in one."""
        mlc = MLCS[data["mlc"]] if isinstance(data["mlc"], str) else MLC.from_data(data["mlc"])
        return cls(**{**data, "mlc": mlc, "energies": tuple(map(BeamModel.from_data, data["energies"]))})

    def beam_model(self, energy: str) -> BeamModel:
        for each in self.energies:
            if each.name == energy:
                return each
        offered = ", ".join(each.name for each in self.energies)
        raise InputError(f"The {self.name} machine has no energy {energy}. Use {offered}.")


def _built_in(name: str) -> dict[str, Any]:
    return tomllib.loads((resources.files("rtocl.dose.photon") / "built_in" / f"{name}.toml").read_text("utf-8"))


MLCS = {name: MLC.from_data({"name": name, **data}) for name, data in _built_in("mlcs").items()}
GENERIC_LINAC = PhotonMachine.from_data(_built_in("generic"))
