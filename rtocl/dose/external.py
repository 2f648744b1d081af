"""The engine of a deposition matrix that was computed elsewhere. It can compute nothing itself."""

from typing import Any, NoReturn

from rtocl.dose.engine import Engine
from rtocl.errors import InputError


class ExternalEngine(Engine[Any]):
    name = "external"
    fan_deg = ()
    caveats = ("The deposition matrix is the user's own. rtocl has not checked it, and RP.dcm has no beams.",)

    def __str__(self) -> str:
        return f"the user's own {self.modality} matrix"

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "A matrix of your own has no beams whose dose could be computed. Plan with one of rtocl's engines."
        )

    place = entries = deposit = treatment_beam = _refuse


class ExternalProtons(ExternalEngine):
    modality = "proton"


class ExternalPhotons(ExternalEngine):
    modality = "photon"
