"""Protons in water: stopping, range, the Bragg curve, scattering and the nuclear halo. Lengths in mm, energy in MeV.

References:
    T. Bortfeld, An analytical approximation of the Bragg curve for therapeutic proton beams, Med Phys 24 (1997).
    B. Gottschalk, On the scattering power of radiotherapy protons, Med Phys 37 (2010).
    M. Soukup, M. Fippel, M. Alber, A pencil beam algorithm for intensity modulated proton therapy derived from Monte
    Carlo simulations, Phys Med Biol 50 (2005).
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from rtocl._runtime.arrays import Floats

_PROTON_MEV = 938.272
_ELECTRON_MEV = 0.510999
_EXCITATION_MEV = 78e-6  # ICRU 90, as in Geant4 and MCsquare
_BETHE_MEV_PER_MM = 0.0307075 * 0.555087  # K times Z/A of water
_SCATTERING_LENGTH_MM = 468.8
_DETOUR = 0.9987  # the depth reached for each mm of path (ICRU 49)
# These four are fitted to MCsquare's depth doses in water, 70 to 220 MeV. Bortfeld has 0.0012, 0.6, 0 and 0.12.
_NUCLEAR_LOSS_PER_MM = 0.00115
_CHARGED_SHARE = 0.645  # of a lost proton's energy; neutrons and photons take the rest away
_SECONDARY_REACH = 0.27  # how far that energy travels, as a share of the proton's remaining range
_STRAGGLING_MM = 0.14
_AIR_STOPPING_POWER = 0.00107  # relative to water

BRAGG_STEP_MM = 0.1


def stopping_power(energy_mev: ArrayLike) -> Floats:
    """Bethe's formula, in MeV/mm. Shell corrections matter only in the last fraction of a millimetre."""
    gamma = 1 + np.asarray(energy_mev) / _PROTON_MEV
    beta2 = 1 - gamma**-2
    return _BETHE_MEV_PER_MM / beta2 * (np.log(2 * _ELECTRON_MEV * beta2 * gamma**2 / _EXCITATION_MEV) - beta2)


_ENERGIES = np.geomspace(0.5, 400, 3000)
_PATHS = np.diff(_ENERGIES) * np.convolve(1 / stopping_power(_ENERGIES), [0.5, 0.5], "valid")
_RANGES = 0.009 + _DETOUR * np.r_[0, np.cumsum(_PATHS)]


def range_mm(energy_mev: ArrayLike) -> Floats:
    """The mean depth at which protons stop."""
    return np.asarray(np.interp(energy_mev, _ENERGIES, _RANGES))  # type: ignore[arg-type]


def energy_mev(range_mm: ArrayLike) -> Floats:
    """The energy of a proton with this range left; zero once it has stopped."""
    return np.asarray(np.interp(range_mm, np.r_[0, _RANGES], np.r_[0, _ENERGIES]))  # type: ignore[arg-type]


def air_as_water_mm(air_mm: float) -> float:
    return max(float(air_mm), 0.0) * _AIR_STOPPING_POWER


def deposited_energy(energy: float, spread_mev: float) -> Floats:
    """The integral of the Bragg curve: MeV per incident proton deposited up to each multiple of `BRAGG_STEP_MM`.

    Bortfeld's model, with the range-energy relation above in place of his power law. Nuclear reactions thin the
    fluence, and their secondary protons build up downstream. Straggling and the energy spread blur it as one Gaussian.
    """
    reach = float(range_mm(energy))
    sigma = float(np.hypot(_STRAGGLING_MM * (reach / 10) ** 0.935, spread_mev / stopping_power(energy)))
    left = np.maximum(reach - np.arange(0, reach + 5 * sigma, BRAGG_STEP_MM), 0)
    energies, fluence = energy_mev(left), np.exp(-_NUCLEAR_LOSS_PER_MM * (reach - left))
    electronic = -np.diff(energies) * (fluence[1:] + fluence[:-1]) / 2
    released = -np.diff(fluence) * (energies[1:] + energies[:-1]) / 2 * _CHARGED_SHARE
    surviving = np.exp(-np.cumsum(BRAGG_STEP_MM / (_SECONDARY_REACH * left[:-1] + 1)))
    under_way = surviving * np.cumsum(released / surviving)
    curve = electronic + released - np.diff(under_way, prepend=0)
    return np.r_[0, np.cumsum(gaussian_filter1d(curve, sigma / BRAGG_STEP_MM, mode="nearest"))]


def angular_variance(energy: float, depth_mm: Floats) -> Floats:
    """The variance in rad^2 of the projected angle after a depth: the integral of Gottschalk's T_dM."""
    reach = float(range_mm(energy))
    # The scattering power diverges at the end of the range, where no path is left to drift in.
    edges = np.linspace(0, 0.98 * reach, 400)
    start, pv = _pv(np.asarray(energy)), _pv(energy_mev(reach - (edges[1:] + edges[:-1]) / 2))
    slowed, log_pv = np.log10(1 - (pv / start) ** 2), np.log10(pv)
    factor = np.maximum(0.5244 + 0.1975 * slowed + 0.2320 * log_pv - 0.0098 * log_pv * slowed, 0)
    power = factor * (15.0 / pv) ** 2 / _SCATTERING_LENGTH_MM
    return np.interp(depth_mm, edges, np.r_[0, np.cumsum(power * np.diff(edges))])


def _pv(energy: Floats) -> Floats:
    return energy * (energy + 2 * _PROTON_MEV) / (energy + _PROTON_MEV)


def halo(energy: float, depth_mm: Floats) -> tuple[Floats, Floats]:
    """The share of the dose that nuclear reactions spread widely, and its sigma in mm (Soukup's fits)."""
    r = float(range_mm(energy))
    z = np.minimum(depth_mm, r)
    share = (
        0.052 * np.log(1.13 + z / (11.2 - 0.023 * r))
        + 0.35 * (0.0017 * r**2 - r) / ((r + 3) ** 2 - z**2)
        - 1.61e-9 * z * (r + 3) ** 2
    )
    sigma = 2.85 + 0.0014 * r * np.log(z + 3) + 0.06 * z - 7.4e-5 * z**2 - 0.22 * r / (z - r - 5) ** 2
    return np.maximum(share, 0), np.maximum(sigma, 0)
