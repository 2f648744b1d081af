"""The files that MCsquare reads.

Its axes are those of the room at gantry 0: x across the couch, y up, and z towards the gantry. Its images run
against x. Lengths are in mm, except in the configuration.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rtocl._runtime.arrays import Floats, Ints
from rtocl.dose.beams import Beam
from rtocl.dose.calibration import OUTSIDE_HU, Calibration
from rtocl.dose.mcsquare.machine_text import beam_model_text
from rtocl.dose.proton.machine import ProtonMachine
from rtocl.dose.proton.spots import ProtonField
from rtocl.patient.grid import Grid, Image

_AIR = 39
_AIR_DENSITY = 0.0012


@dataclass(frozen=True, eq=False)
class Frame:
    """MCsquare's view of a patient. The rows of `axes` are its x, y and z in patient coordinates."""

    axes: Ints
    corner: Floats

    @classmethod
    def around(cls, ct: Grid, position: str) -> "Frame":
        x, z, down = np.rint(Beam(0, (0, 0, 0), position).axes).astype(int)
        frame = cls(np.array([x, -down, z]), np.zeros(3))
        return replace(frame, corner=frame.lowest(ct))

    def point(self, patient_mm: Sequence[float]) -> Floats:
        return np.asarray(self.axes @ patient_mm - self.corner)

    def lengths(self, patient_xyz: Sequence[float]) -> Floats:
        return np.asarray(np.abs(self.axes) @ patient_xyz)

    def lowest(self, grid: Grid) -> Floats:
        """The corner of a grid."""
        ends = [self.point([grid.axis(dimension)[end] for dimension in range(3)]) for end in (0, -1)]
        return np.asarray(np.minimum(*ends) - self.lengths(grid.spacing_mm) / 2)

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """An array indexed [z, y, x] in the order of MCsquare's files."""
        along = (self.axes * [[-1], [1], [1]])[::-1]
        turned = values.transpose([2 - int(np.abs(axis).argmax()) for axis in along])
        return turned[tuple(slice(None, None, int(axis.sum())) for axis in along)]


def write_patient(
    folder: Path,
    ct: Image,
    scored: Grid,
    position: str,
    machine: ProtonMachine,
    calibration: Calibration,
    density: float,
) -> tuple[Frame, dict[str, object]]:
    """Write all that the runs on one patient share. Returns the settings that name it, for a run in a subfolder."""
    ct = _enclosing(ct, scored)
    frame = Frame.around(ct.grid, position)
    # The air outside the body gets a value of its own, below the scanner's.
    lowest = min(calibration.hu[0], calibration.tissues[0][0]) - 1
    hu = np.where(ct.values == OUTSIDE_HU, lowest - 10, np.clip(ct.values, lowest, calibration.hu[-1]))
    frame.arranged(hu).astype("<f4").tofile(folder / "ct.raw")
    header = {
        "ObjectType": "Image",
        "NDims": 3,
        "DimSize": _words(frame.lengths(ct.grid.size)),
        "ElementSpacing": _words(frame.lengths(ct.grid.spacing_mm)),
        "Offset": "0 0 0",
        "ElementType": "MET_FLOAT",
        "ElementByteOrderMSB": False,
        "ElementDataFile": "ct.raw",
    }
    _write(folder / "ct.mhd", [f"{key} = {value}" for key, value in header.items()])
    points = (lowest, *calibration.hu, calibration.hu[-1] + 1)
    densities = [(at, density * np.interp(at, calibration.hu, calibration.density)) for at in points]
    air = [(lowest - 20, _AIR_DENSITY), (lowest - 5, _AIR_DENSITY)]
    _write(folder / "density.txt", [_words(row) for row in (*air, *densities)])
    tissues = [(lowest - 20, _AIR), (lowest - 5, calibration.tissues[0][1]), *calibration.tissues[1:]]
    _write(folder / "tissues.txt", [_words((at - 0.5, number)) for at, number in tissues])
    _write(folder / "machine.txt", [beam_model_text(machine)])
    return frame, {
        "CT_File": "../ct.mhd",
        "HU_Density_Conversion_File": "../density.txt",
        "HU_Material_Conversion_File": "../tissues.txt",
        "BDL_Machine_Parameter_File": "../machine.txt",
        "Independent_scoring_grid": True,
        "Scoring_origin": _words(frame.lowest(scored) / 10),
        "Scoring_grid_size": _words(frame.lengths(scored.size)),
        "Scoring_voxel_spacing": _words(frame.lengths(scored.spacing_mm) / 10),
        "Dose_weighting_algorithm": "Volume",
        "Dose_to_Water_conversion": "OnlineSPR",
    }


def _enclosing(ct: Image, scored: Grid) -> Image:
    """The CT, with as much air around it as the dose grid needs."""
    ends = np.array([scored.axis(dimension)[[0, -1]] for dimension in range(3)]).T
    first, last = ct.grid.coordinates(ends + np.outer([-0.5, 0.5], scored.spacing_mm))
    before = np.maximum(np.ceil(-first), 0).astype(int)
    after = np.maximum(np.ceil(last) + 1 - ct.grid.size, 0).astype(int)
    values = np.pad(ct.values, np.column_stack([before, after])[::-1], constant_values=OUTSIDE_HU)
    origin = ct.grid.origin_mm - before * ct.grid.spacing_mm
    return Image(Grid(tuple(origin.tolist()), ct.grid.spacing_mm, values.shape[::-1]), values)


def write_run(
    folder: Path,
    settings: Mapping[str, object],
    frame: Frame,
    machine: ProtonMachine,
    fields: Sequence[ProtonField],
    weights: Floats,
) -> None:
    """The configuration, and a plan of the spots that have weight. Only the ratios of the weights matter."""
    body, count, total = [], 0, 0.0
    ends = np.cumsum([field.beamlets for field in fields])
    for field, of_field in zip(fields, np.split(weights, ends[:-1]), strict=True):
        layers: list[str] = []
        units = 0.0
        for layer, own in field.layer_units(of_field, machine):
            if not own.any():
                continue
            units += float(own.sum())
            point = {"ControlPointIndex": len(layers) + 1, "SpotTunnedID": 1, "CumulativeMetersetWeight": units}
            point["Energy (MeV)"] = layer.energy_mev
            shifter = {
                "RangeShifterSetting": "IN" if layer.range_shifter else "OUT",
                "IsocenterToRangeShifterDistance": field.shifter_mm,
                "RangeShifterWaterEquivalentThickness": machine.shift_mm(layer.range_shifter),
            }
            spots = np.column_stack([layer.spots_mm, own])[own > 0]
            listed = {"NbOfScannedSpots": len(spots), "X Y Weight": "\n".join(map(_words, spots))}
            layers.append(_entries(4, point | (shifter if machine.shifter else {}) | listed))
        if layers:
            count, total = count + 1, total + units
            description = {
                "FieldID": count,
                "FinalCumulativeMeterSetWeight": total,
                "GantryAngle": field.beam.gantry_deg,
                "PatientSupportAngle": field.beam.couch_deg,
                "IsocenterPosition": _words(frame.point(field.beam.isocentre_mm)),
                **({"RangeShifterID": "shifter", "RangeShifterType": "binary"} if machine.shifter else {}),
                "NumberOfControlPoints": len(layers),
            }
            body += ["", "#FIELD-DESCRIPTION", _entries(3, description), "", "#SPOTS-DESCRIPTION", *layers]
    head = [
        "#TREATMENT-PLAN-DESCRIPTION",
        _entries(1, {"PlanName": "rtocl", "NumberOfFractions": 1}),
        _entries(2, {"FractionID": 1, "NumberOfFields": count}),
        *(_entries(3, {"FieldsID": number + 1}) for number in range(count)),
        _entries(1, {"TotalMetersetWeightOfAllFields": total}),
    ]
    _write(folder / "plan.txt", [*head, *body])
    # Without the comment sign, MCsquare takes the line's end for a part of the last number.
    _write(
        folder / "config.txt",
        [f"{key}\t{value}\t#" for key, value in {**settings, "BDL_Plan_File": "plan.txt"}.items()],
    )


def _entries(level: int, values: Mapping[str, object]) -> str:
    return "\n".join(f"{'#' * level}{key}\n{value}" for key, value in values.items())


def _words(numbers: Sequence[float] | Floats) -> str:
    return " ".join(f"{number:.8g}" for number in numbers)


def _write(path: Path, lines: Sequence[str]) -> None:
    path.write_text("\n".join(lines) + "\n", encoding="ascii")
