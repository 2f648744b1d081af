"""Which of a treated patient's structures are organs, and not made from the dose or from the targets."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import ndimage

from rtocl._runtime.arrays import Bools, Floats
from rtocl.patient import algebra
from rtocl.patient.grid import Image
from rtocl.patient.names import ACCESSORIES, organ_candidates
from rtocl.patient.organ_names import organ_name
from rtocl.patient.patient import Patient
from rtocl.patient.structure import Structure
from rtocl.patient.target_names import is_helper, read_target

# The share of its band of dose, or of distance from the targets, that a structure fills if it was made from that.
_FILLS_BAND = 0.85
_LEAST_VOXELS = 100


class _Bands:
    def __init__(self, patient: Patient, dose: Image) -> None:
        self._patient, self._dose = patient, dose

    @cached_property
    def _body(self) -> Bools:
        return self._patient.structure("Body").mask(self._dose.grid)

    @cached_property
    def _distance_mm(self) -> Floats:
        grid = self._dose.grid
        outside = ~self._patient.treated.mask(grid)
        return np.asarray(ndimage.distance_transform_edt(outside, sampling=grid.spacing_mm[::-1]))

    def _fills(self, mask: Bools, values: Floats) -> bool:
        low, high = np.percentile(values[mask], [2, 98])
        band = self._body & (values >= low) & (values <= high)
        return bool(high > 0 and np.sum(band & mask) > _FILLS_BAND * band.sum())

    def is_made(self, structure: Structure) -> bool:
        """An isodose volume or a ring holds nearly all of the body between two doses or distances. No organ does."""
        mask = structure.mask(self._dose.grid)
        return mask.sum() >= _LEAST_VOXELS and (
            self._fills(mask, self._dose.values) or self._fills(mask, self._distance_mm)
        )


def shape_of(structure: Structure) -> tuple[float, ...]:
    """It is the same for two names of one structure."""
    return round(structure.volume_cc, 3), *structure.centroid_mm.round(2)


def organs_and_helpers(patient: Patient, known: Sequence[str], dose: Image) -> tuple[list[str], list[str]]:
    """The structures in the body that are no targets, each once; if it has one, by a `known` name."""
    body, bands, seen, organs, helpers = patient.structure("Body"), _Bands(patient, dose), set(), [], {}
    for name in dict.fromkeys([*known, *patient.structures]):
        each = patient.structures[name]
        if name in (ACCESSORIES, *patient.targets, *patient.likely_targets) or read_target(name) or not each.slabs:
            continue
        shape = shape_of(each)
        if shape in seen or not 0.05 < each.volume_cc < 0.7 * body.volume_cc or algebra.share_within(each, body) <= 0.8:
            continue
        is_named = name in patient.origins or organ_name(name) or organ_candidates([name])
        if not is_named and (name in patient.helpers or is_helper(name) or bands.is_made(each)):
            helpers[name] = shape
        else:
            seen.add(shape)
            organs.append(name)
    return organs, [name for name, shape in helpers.items() if shape not in seen]
