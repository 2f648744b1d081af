"""What the figures and the report's page both show. It draws nothing, so the page need not wait for Matplotlib."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from rtocl._runtime.arrays import Floats
from rtocl.analysis.subjects import structures_of
from rtocl.evaluation.treatment import Treatment
from rtocl.patient.colours import colours_for
from rtocl.patient.grid import Image
from rtocl.patient.names import LUNGS, REMAINDERS
from rtocl.patient.patient import SYNTHETIC_WARNING
from rtocl.planning.plan import Plan

WINDOW_HU = (-1000, 500)
_ISODOSES = {0.95: "#ff2d2d", 0.8: "#ffd21f", 0.5: "#2dff6a", 0.3: "#6ab8ff"}
# A scale of changes spans at least this share of the prescription each way, so that noise stays pale.
_LEAST_CHANGE = 0.03


@dataclass(frozen=True)
class Plane:
    """The patient axes across and up the page, and the letters at the left, right, bottom and top."""

    across: int
    up: int
    letters: str

    @property
    def normal(self) -> int:
        return 3 - self.across - self.up

    @property
    def downwards(self) -> bool:
        """Whether the second axis in fact runs down the page: y points to the back."""
        return self.up == 1


PLANES = {"axial": Plane(0, 1, "RLPA"), "coronal": Plane(0, 2, "RLIS"), "sagittal": Plane(1, 2, "APIS")}


def shown_box(plan: Plan, places_mm: Sequence[Floats] = ()) -> tuple[Floats, Floats]:
    """The corners of the body, along the targets, any lungs and some places."""
    patient = plan.case.patient
    lower, upper = patient.structure("Body").bounds_mm
    inner = [patient.structures[name].bounds_mm for name in (LUNGS, *patient.targets) if name in patient.structures]
    inner += [(place, place) for place in places_mm]
    bottom = max(lower[2], min(box[0][2] for box in inner) - 25)
    top = min(upper[2], max(box[1][2] for box in inner) + 25)
    return np.r_[lower[:2] - 8, bottom], np.r_[upper[:2] + 8, top]


def shown_centre(plan: Plan) -> Floats:
    """The main target's centroid or, where that lies outside it, as between two lesions, a point
    of its widest slice.
    """
    target = plan.case.patient.structure(plan.case.coverage.structure)
    if shapely.contains_xy(target.section((centre := target.centroid_mm)[2]), *centre[:2]):
        return centre
    widest = max(target.slabs, key=lambda slab: slab.outline.area)
    return np.r_[widest.outline.representative_point().coords[0], widest.z_mm]


def contoured(plan: Plan) -> list[str]:
    return list(shown_structures(plan))


def isodoses(plan: Plan) -> dict[float, str]:
    """The colour of each line, by its dose in Gy."""
    return {round(share * plan.case.protocol.prescription_gy, 2): colour for share, colour in _ISODOSES.items()}


def change_limits(plan: Plan, least_gy: float, most_gy: float) -> tuple[float, float]:
    """The ends of a scale of changes. Rises have their own, as the falls are often far larger."""
    span = _LEAST_CHANGE * plan.case.protocol.prescription_gy
    return min(least_gy, -span), max(most_gy, span)


def opacity(share: Floats) -> Floats:
    """Of a dose wash, by the share of the highest dose. Low doses fade out."""
    return np.asarray(0.75 * np.clip(np.abs(share) / 0.12, 0, 1))


def grey(hounsfield: Floats) -> np.ndarray:
    low, high = WINDOW_HU
    return np.asarray((np.clip(hounsfield, low, high) - np.float32(low)) * np.float32(255 / (high - low))).astype(
        np.uint8
    )


def shown_structures(plan: Plan | Treatment) -> dict[str, str]:
    """The structures to draw, with their colours. Those that would hide behind another are left out."""
    names = structures_of(plan)
    hidden = {name for name, remainder in REMAINDERS.items() if remainder in names}
    if isinstance(plan, Plan) and not plan.case.robust:
        hidden |= {name for name in plan.case.protocol.covered.values() if name in plan.case.protocol.derived}
    return {name: colour for name, colour in colours_for(names).items() if name not in hidden}


def labelled_doses(plan: Plan) -> dict[str, Image]:
    return {plan.baseline_name: plan.original_dose} | ({"Adapted": plan.dose} if plan.baseline_dose else {})


def provenance(messages: Collection[str], *, simulated: bool) -> str:
    """What every figure must say if its patient or a model is not real."""
    return ("Synthetic patient. " if SYNTHETIC_WARNING in messages else "") + (
        "Risk model of SIMULATED patients. " if simulated else ""
    )
