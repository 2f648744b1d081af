"""The places that a reader looks at first: the largest rise, the hottest outside the targets, the coldest inside."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely
from scipy import ndimage

from rtocl._runtime.arrays import Bools, Floats
from rtocl.evaluation.probe import Probe
from rtocl.patient.grid import Image, resample
from rtocl.patient.names import REMAINDERS
from rtocl.planning.plan import Plan

_LEAST_RISE_GY, _SKIN_VOXELS = 0.05, 2


@dataclass(frozen=True, eq=False)
class Spot:
    """`kind` is "rise", "hot" or "cold". `before_gy` is the baseline's dose at that place."""

    kind: str
    title: str
    value: str
    place_mm: Floats
    before_gy: float | None = None

    def __str__(self) -> str:
        x, y, z = self.place_mm
        before = "" if self.before_gy is None else f", where the dose was {self.before_gy:.1f} Gy"
        return f"{self.title}: {self.value}, at x {x:z.0f}, y {y:z.0f}, z {z:z.0f} mm{before}."


class Spots:
    """For the plans that share one plan's case and baseline. Rises and hot spots are sought at the voxels' centres."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._patient, self._grid = plan, plan.case.patient, plan.case.grid

    @cached_property
    def compared(self) -> Bools:
        """The body, as far as the baseline's dose is known. A clinic's is often cut to zero at its own skin."""
        dose = self._plan.original_dose
        if dose.grid == self._grid:
            return self._body
        body = self._patient.structure("Body").mask(dose.grid)
        is_known = body & ((dose.values > 0) | ndimage.minimum_filter(body, _SKIN_VOXELS * 2 + 1))
        known = Image(dose.grid, is_known.astype(np.float32))
        return self._body & (resample(known, self._grid, 0) > 0.999)

    @cached_property
    def _body(self) -> Bools:
        return self._patient.structure("Body").mask(self._grid)

    @cached_property
    def _outside(self) -> Bools:
        return self._body & ~self._patient.treated.mask(self._grid)

    @cached_property
    def _before(self) -> Floats:
        return self.on_grid(self._plan.original_dose).values

    def on_grid(self, dose: Image) -> Image:
        """A clinical dose has a grid of its own."""
        return dose if dose.grid == self._grid else Image(self._grid, resample(dose, self._grid, 0))

    def change(self, plan: Plan) -> Floats:
        """Against the baseline, and zero outside the body."""
        return np.where(self.compared, self.on_grid(plan.dose).values - self._before, 0.0)

    def of(self, plan: Plan) -> list[Spot]:
        spots = self.largest_rise(plan)
        if self._outside.any():
            outside = self.on_grid(plan.dose).values * self._outside
            spots.append(self._with_before(plan, self._highest("hot", "Hottest outside the targets", outside)))
        return [*spots, self._with_before(plan, self._coldest(plan))]

    def largest_rise(self, plan: Plan) -> list[Spot]:
        """None if no dose has risen."""
        if not plan.is_adapted or (change := self.change(plan)).max() < _LEAST_RISE_GY:
            return []
        return [self._with_before(plan, self._highest("rise", "Largest rise", change, "+"))]

    def _with_before(self, plan: Plan, spot: Spot) -> Spot:
        before = plan.original_dose
        if np.array_equal(before.values, plan.dose.values):
            return spot
        return replace(spot, before_gy=float(Probe.at(before.grid, spot.place_mm[None]).read(before.values)[0]))

    def _highest(self, kind: str, title: str, values: Floats, sign: str = "") -> Spot:
        place = self._grid.centres(np.array([values.argmax()]))[0]
        names = [name for name in self._plan.structures if name != "Body"]
        around = [n for n in names if shapely.contains_xy(self._patient.structures[n].section(place[2]), *place[:2])]
        name = min(around, key=lambda name: self._patient.structures[name].volume_cc, default="")
        whole = {remainder: organ for organ, remainder in REMAINDERS.items()}
        within = f" in {whole.get(name, name)}" if name else ""
        return Spot(kind, title, f"{values.max():{sign}.1f} Gy{within}", place)

    def _coldest(self, plan: Plan) -> Spot:
        """The minimum of the target where that is the least share of its prescription."""
        protocol = plan.case.protocol
        names = dict.fromkeys([plan.case.coverage.structure, *protocol.targets])
        dvhs = {name: plan.evaluator.dvh(name, plan.dose) for name in names}
        name = min(dvhs, key=lambda name: dvhs[name].extremes_gy.min() / protocol.dose_of(name))
        doses, structure = dvhs[name].extremes_gy, dvhs[name].sampler.structure
        point = dvhs[name].sampler.extremes[np.array([doses.argmin()])]
        place = point.places_mm[0] if point.corner[0] >= 0 else structure.centroid_mm.copy()
        # A point on the face between two slabs may lie in the outline of only one.
        _, lower, upper = structure.heights_mm
        beside = shapely.distance([slab.outline for slab in structure.slabs], shapely.Point(place[:2]))
        slab = structure.slabs[np.hypot(beside, place[2] - np.clip(place[2], lower, upper)).argmin()]
        place[2] = np.clip(place[2], slab.lower_mm + 0.1, slab.upper_mm - 0.1)  # so that its slice has the contour
        beyond = "" if point.corner[0] >= 0 else ", which reaches beyond the dose grid"
        return Spot("cold", "Coldest inside the targets", f"{doses.min():.1f} Gy in {name}{beyond}", place)
