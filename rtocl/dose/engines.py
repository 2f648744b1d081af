"""What a dose engine is, and which ones there are."""

from collections.abc import Callable

from rtocl.dose.matrix import BeamSettings, DoseMatrix
from rtocl.dose.proton.engine import proton_pencil_beam
from rtocl.errors import InputError
from rtocl.patient.patient import Patient

Engine = Callable[[Patient, BeamSettings], DoseMatrix]

_ENGINES: dict[tuple[str, str], Engine] = {("proton", "pencil"): proton_pencil_beam}


def find_engine(modality: str, name: str) -> Engine:
    if (modality, name) not in _ENGINES:
        offered = "; ".join(f"--modality {key[0]} --engine {key[1]}" for key in _ENGINES)
        raise InputError(f"There is no '{name}' engine for the modality '{modality}'. Available: {offered}.")
    return _ENGINES[modality, name]
