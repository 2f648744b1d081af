"""A user's own collimator, as a TOML file."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from rtocl._runtime.arguments import AnyPath
from rtocl.dose.photon.collimator import COLLIMATORS, OPEN_MM, Collimator
from rtocl.errors import InputError, did_you_mean
from rtocl.io.text import Strict, check_format, in_unit, read_toml, validated

FORMAT = 1

_Number = Annotated[float, in_unit()]
_Mm = Annotated[float, in_unit("mm")]
_Share = Annotated[float, in_unit("fraction")]


class _CollimatorData(Strict):
    format: int
    name: str
    leaf_widths_mm: tuple[Annotated[_Mm, Field(ge=1, le=20)], ...] = Field(min_length=2)
    transmission: _Share = Field(ge=0, le=0.1)
    dosimetric_gap_mm: _Mm = Field(Collimator.dosimetric_gap_mm, ge=0, le=4)
    least_gap_mm: _Mm = Field(Collimator.least_gap_mm, ge=0, le=10)
    span_mm: _Mm = Field(Collimator.span_mm, ge=50, le=2 * OPEN_MM)
    leaf_speed_mm_s: _Number = Field(Collimator.leaf_speed_mm_s, ge=7, le=200)
    gantry_speed_deg_s: _Number = Field(Collimator.gantry_speed_deg_s, ge=1, le=40)
    least_gantry_speed_deg_s: _Number = Field(Collimator.least_gantry_speed_deg_s, gt=0, le=1)
    dose_rate_mu_min: _Number = Field(Collimator.dose_rate_mu_min, ge=100, le=3000)
    least_dose_rate_mu_min: _Number = Field(Collimator.least_dose_rate_mu_min, ge=5, le=3000)
    has_x_jaws: bool = Collimator.has_x_jaws
    head_scatter: _Share = Field(Collimator.head_scatter, ge=0, le=0.2)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not 50 <= (width := sum(self.leaf_widths_mm)) <= 2 * OPEN_MM + 20:
            raise ValueError(f"the leaves are {width:g} mm wide together; give each pair's width once, in mm")
        if self.least_dose_rate_mu_min > self.dose_rate_mu_min:
            raise ValueError("the least dose rate is above the greatest")
        return self


def load_collimator(source: AnyPath) -> Collimator:
    if (name := str(source).lower()) in COLLIMATORS:
        return COLLIMATORS[name]
    if not (path := Path(source)).is_file():
        raise InputError(
            f"'{source}' is neither a file nor a built-in collimator{did_you_mean(name, COLLIMATORS)}. "
            f"Use {', '.join(COLLIMATORS)}, or the path of a TOML file."
        )
    data = {"format": FORMAT, "name": path.stem, **read_toml(path)}
    check_format(data, FORMAT, path, "collimator")
    return Collimator(**validated(_CollimatorData, data, path).model_dump(exclude={"format"}))
