"""What a scanning proton machine delivers."""

from dataclasses import dataclass

import numpy as np

RBE = 1.1


@dataclass(frozen=True)
class ProtonMachine:
    """Beam data by energy, interpolated linearly.

    Attributes:
        sigma_mm: The spot's sigma in air at the isocentre.
        spread_percent: The sigma of the energy.
        source_mm: The distance from the virtual source to the isocentre.
        shifter_mm: The water-equivalent thickness of the range shifter.
        air_gap_mm: The distance from the range shifter to the nearest skin in the field.
    """

    name: str
    energies_mev: tuple[float, ...]
    sigma_mm: tuple[float, ...]
    spread_percent: tuple[float, ...]
    source_mm: float
    shifter_mm: float
    air_gap_mm: float

    def sigma_at(self, energy_mev: float) -> float:
        return float(np.interp(energy_mev, self.energies_mev, self.sigma_mm))

    def spread_mev_at(self, energy_mev: float) -> float:
        return energy_mev * float(np.interp(energy_mev, self.energies_mev, self.spread_percent)) / 100


# Typical of a cyclotron gantry, and commissioned for none.
GENERIC_MACHINE = ProtonMachine(
    name="generic",
    energies_mev=(70, 100, 130, 160, 200, 230),
    sigma_mm=(7.0, 5.5, 4.6, 4.0, 3.4, 3.0),
    spread_percent=(1.2, 1.0, 0.9, 0.8, 0.6, 0.4),
    source_mm=2200.0,
    shifter_mm=45.0,
    air_gap_mm=50.0,
)
