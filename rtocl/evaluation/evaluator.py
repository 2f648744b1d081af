"""The one evaluator: every reported number and every hard goal is judged here."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp

from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import kernel
from rtocl._runtime.lazy import cached_property
from rtocl._runtime.threads import in_threads
from rtocl.errors import InputError
from rtocl.evaluation.fractionation import Correction
from rtocl.evaluation.metrics import Feature, Metric
from rtocl.evaluation.phases import CourseDose
from rtocl.evaluation.probe import Probe
from rtocl.evaluation.sampling import extreme_candidates, volume_samples
from rtocl.patient import algebra
from rtocl.patient.grid import Grid, Image
from rtocl.patient.names import name_key, quoted, spelling, why_missing
from rtocl.patient.structure import Structure

_BINS = 4096
_D2CM_MM = 20.0


class Sampler:
    """A structure prepared for measuring any dose on one grid. Corrected metrics need the course's fractions."""

    def __init__(self, structure: Structure, grid: Grid, fractions: int = 0, name: str = "") -> None:
        self.fractions, self.key = fractions, name_key(name)
        self.structure = structure
        self.grid = grid
        points, volumes, self._rim = volume_samples(structure)
        self.probe = Probe.at(grid, points)
        self.shares = volumes / volumes.sum()
        self.largest_share = float(self.shares.max())
        self._last: DVH | None = None

    def dvh(self, dose: Image) -> "DVH":
        """The last one is kept, because one dose is often asked several questions in a row."""
        if isinstance(dose, CourseDose) and dose.total and self.key in dose.organs:
            dose = dose.total
        if (last := self._last) is None or last.dose is not dose:
            last = self._last = DVH(self, dose)
        return last

    @cached_property
    def mean_weights(self) -> Floats:
        """The mean dose is the product of these with the flattened dose."""
        return self.probe.spread(self.shares)

    @cached_property
    def voxels(self) -> Ints:
        """Those that the samples read."""
        return np.flatnonzero(self.mean_weights)

    @cached_property
    def extremes(self) -> Probe:
        """The points among which Dmin and Dmax are sought."""
        return Probe.at(self.grid, np.vstack([extreme_candidates(self.structure, self.grid), self._rim]))

    @cached_property
    def cells(self) -> tuple[Probe, Floats]:
        """A coarse stand-in for the samples: the centroid and the share of those nearest to each voxel."""
        _, cell = np.unique(self.probe.nearest_voxel(), return_inverse=True)
        shares = np.bincount(cell, self.shares).astype(float)
        points = self.probe.places_mm
        centroids = np.column_stack([np.bincount(cell, self.shares * axis) for axis in points.T]) / shares[:, None]
        return Probe.at(self.grid, centroids), shares

    @property
    def uncovered(self) -> float:
        """The share of the volume beyond the dose grid, which counts as receiving no dose."""
        return float(self.shares[self.probe.corner < 0].sum())


@dataclass(frozen=True, eq=False)
class DVH:
    """The dose within one structure."""

    sampler: Sampler
    dose: Image

    @cached_property
    def samples_gy(self) -> Floats:
        return self.sampler.probe.read(self.dose.values)

    @cached_property
    def extremes_gy(self) -> Floats:
        return self.sampler.extremes.read(self.dose.values)

    @cached_property
    def _binned(self) -> tuple[Ints, Floats]:
        """Each sample's bin, from the hottest, and the share of the volume before each bin."""
        return _bin(self.samples_gy, self.sampler.shares)

    def dose_at(self, share: float) -> float:
        """The least dose in the hottest share of the volume."""
        if not 0 < share < 1:
            return float(self.extremes_gy.max() if share <= 0 else self.extremes_gy.min())
        # Only the bins around the share need sorting. A sample stands at the middle of its own share.
        (bins, before), reach = self._binned, self.sampler.largest_share
        first, last = np.maximum(np.searchsorted(before, [share - 2 * reach, share + 2 * reach]) - 1, 0)
        near = np.flatnonzero((bins >= int(first)) & (bins <= int(last)))
        near = near[np.argsort(-self.samples_gy[near])]
        shares = self.sampler.shares[near]
        return float(np.interp(share, before[first] + np.cumsum(shares) - shares / 2, self.samples_gy[near]))

    def share_at(self, dose_gy: float) -> float:
        """The share of the volume that receives at least a dose."""
        return min(1.0, float(self.sampler.shares[self.samples_gy >= dose_gy].sum()))

    def curve(self, bin_gy: float = 0.1) -> tuple[Floats, Floats]:
        """The cumulative DVH: doses in Gy, and the percentage of the volume that receives at least each."""
        shares = np.bincount((self.samples_gy / bin_gy).astype(np.intp), weights=self.sampler.shares)
        return np.arange(len(shares) + 1) * bin_gy, 100 * np.r_[np.cumsum(shares[::-1])[::-1], 0]

    def values(self, metric: Metric) -> Floats:
        """The dose of each sample, with the metric's correction."""
        correction = metric.correction
        return correction.corrected(self.samples_gy, self.sampler.fractions) if correction else self.samples_gy

    @property
    def mean_gy(self) -> float:
        return float(np.einsum("i,i", self.sampler.mean_weights, self.dose.values.ravel()))

    def _over_phases(self, correction: Correction, fraction_gy: Floats) -> "SampledDVH":
        """Each sample has a dose per fraction of its own, so the correction changes their order."""

        def corrected(probe: Probe, doses: Floats) -> Floats:
            return np.asarray(correction.corrected(doses, (doses + 1e-9) / (probe.read(fraction_gy) + 1e-9)))

        samples, extremes = (
            corrected(self.sampler.probe, self.samples_gy),
            corrected(self.sampler.extremes, self.extremes_gy),
        )
        return SampledDVH(self.sampler, self.dose, samples, extremes)

    def metric(self, metric: Metric) -> float:
        if metric.correction and isinstance(self.dose, CourseDose) and self.dose.fraction_gy is not None:
            return self._over_phases(metric.correction, self.dose.fraction_gy).metric(metric.of(None))
        if metric.correction and metric.kind == "Dmean":
            return float(np.einsum("i,i", self.sampler.shares, self.values(metric)))
        if metric.correction and metric.kind != "gEUD":  # a correction keeps the order of the doses
            value = self.metric(metric.physical(fractions := self.sampler.fractions))
            return float(metric.correction.corrected(value, fractions)) if metric.unit == "Gy" else value
        volume_cc, parameter = self.sampler.structure.volume_cc, metric.parameter
        match metric.kind:
            case "Volume":
                return volume_cc
            case "Dmean":
                return self.mean_gy
            case "Dmax":
                return self.dose_at(0)
            case "Dmin":
                return self.dose_at(1)
            case "D":
                return self.dose_at(parameter / 100)
            case "Dcc":
                return self.dose_at(parameter / volume_cc)
            case "V":
                return 100 * self.share_at(parameter)
            case "Vcc":
                return volume_cc * self.share_at(parameter)
            case "CV" | "CVcc":
                return (100 if metric.kind == "CV" else volume_cc) * (1 - self.share_at(parameter))
            case "DCcc":
                return self.dose_at(1 - parameter / volume_cc)
            case "gEUD":
                with np.errstate(divide="ignore"):
                    logs = parameter * np.log(self.values(metric))
                return (
                    0.0 if np.isinf(logs.max()) else float(np.exp(logsumexp(logs, b=self.sampler.shares) / parameter))
                )
            case _:
                raise InputError(f"{metric} is no metric of one structure's DVH. It is measured only in a plan.")


@kernel
def _bin(doses: Floats, shares: Floats) -> tuple[Ints, Floats]:
    lowest = highest = doses[0]
    for i in range(len(doses)):
        lowest, highest = min(lowest, doses[i]), max(highest, doses[i])
    bins, sums, per_gy = np.empty(len(doses), dtype=np.int16), np.zeros(_BINS + 2), _BINS / max(highest - lowest, 1e-9)
    for i in range(len(doses)):
        bins[i] = min(max(int((highest - doses[i]) * per_gy), 0), _BINS)
    for i in range(len(doses)):
        sums[np.uint32(bins[i] + 1)] += shares[i]
    for i in range(_BINS + 1):
        sums[i + 1] += sums[i]
    return bins, sums


class SampledDVH(DVH):
    """Of doses that are given at the samples, and not read from `dose`."""

    def __init__(self, sampler: Sampler, dose: Image, samples_gy: Floats, extremes_gy: Floats) -> None:
        super().__init__(sampler, dose)
        vars(self).update(samples_gy=samples_gy, extremes_gy=extremes_gy)

    @property
    def mean_gy(self) -> float:
        return float(np.einsum("i,i", self.sampler.shares, self.samples_gy))


class Evaluator:
    """Measures doses in a set of structures, each sampled once for a grid, on first use.

    Attributes:
        prescription: The dose of each target, for the metrics of the dose around it.
    """

    def __init__(
        self,
        structures: Mapping[str, Structure],
        grid: Grid,
        fractions: int = 0,
        prescription: Mapping[str, float] | None = None,
    ) -> None:
        self.prescription = prescription or {}
        self.fractions = fractions
        self.structures = structures
        self.grid = grid
        self._samplers: dict[str, Sampler] = {}
        self._others: dict[Grid, Evaluator] = {}
        self._derived: dict[str, Structure] = {}

    def on(self, grid: Grid) -> "Evaluator":
        """The same for another grid. A dose is measured on its own, since resampling would smooth it."""
        if grid == self.grid:
            return self
        other = Evaluator(self.structures, grid, self.fractions, self.prescription)
        other._derived = self._derived
        return self._others.setdefault(grid, other)

    def share_samples(self, other: "Evaluator") -> None:
        """Take over those of another one, as far as they are of the same structures, grid and fractions."""
        if (other.grid, other.fractions) == (self.grid, self.fractions):
            alike = (name for name, each in other._samplers.items() if self.structures.get(name) is each.structure)
            self._samplers |= {name: other._samplers[name] for name in alike}

    def derive(self, name: str, make: Callable[[], Structure]) -> Structure:
        """A structure that is not the patient's. From now on it can be measured by this name."""
        if name not in self._derived:
            self._derived[name] = make()
        return self._derived[name]

    def sampler(self, name: str) -> Sampler:
        if name not in self._samplers:
            if name not in self._derived and name not in self.structures:
                raise InputError(why_missing(name, self.structures))
            structure = self._derived[name] if name in self._derived else self.structures[name]
            self._samplers[name] = Sampler(structure, self.grid, self.fractions, name)
        return self._samplers[name]

    def prepare(self, names: Iterable[str]) -> None:
        """Sample several structures side by side."""
        in_threads([partial(lambda own: self.sampler(own).mean_weights, name) for name in dict.fromkeys(names)])

    def dvh(self, name: str, dose: Image) -> DVH:
        return self.on(dose.grid).sampler(name).dvh(dose)

    def measure(self, feature: Feature, dose: Image) -> float:
        own = self.on(dose.grid)
        plain, divisor = own.plain(feature)
        return own.dvh(plain.structure, dose).metric(plain.metric) / divisor

    def plain(self, feature: Feature) -> tuple[Feature, float]:
        """A metric of the dose around a target as one of a DVH, and what that is divided by. Any other as it is."""
        name, kind = feature.structure, feature.metric.kind
        if not feature.metric.is_around:
            return feature, 1.0
        target = self.sampler(name).structure
        if not (prescribed := spelling(name, self.prescription)):
            raise InputError(f"{feature} needs a target with a prescription. Name one of {quoted(self.prescription)}.")
        if kind != "D2cm":
            level_gy = self.prescription[prescribed] * (0.5 if kind == "R50" else 1)
            return Feature("Body", Metric("Vcc", level_gy)), target.volume_cc

        def rest() -> Structure:
            near = algebra.expand(target, _D2CM_MM, algebra.own_slices(target, _D2CM_MM))
            return algebra.difference(self.sampler("Body").structure, near)

        if not self.derive(beyond := f"Body - ({name} + {_D2CM_MM:g} mm)", rest).slabs:
            raise InputError(f"No part of the body lies 2 cm from {name}, so it has no D2cm.")
        return Feature(beyond, Metric("Dmax")), 1.0
