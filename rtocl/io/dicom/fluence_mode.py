"""A photon beam's energy. Planning systems say in several ways whether it is flattened, and older ones only hint."""

import re
from collections.abc import Collection, Iterator

from pydicom.dataset import Dataset
from pydicom.tag import BaseTag

from rtocl.dose.photon.machine import PhotonMachine, energy_name
from rtocl.errors import InputError
from rtocl.io.dicom.control_points import code, points_of, stated
from rtocl.io.dicom.files import decoded
from rtocl.io.dicom.unmodelled import refuse

# Flattened beams run at about 600 MU/min at most, and radiosurgery modes at up to 1000. Only FFF beams go beyond.
_FLATTENED_MU_MIN, _UNFLATTENED_MU_MIN = 750.0, 1150.0
# "Varian Medical Systems VISION 3285" has a copy of the standard's sequence. Anonymisers may drop the creator.
_VARIAN_GROUP = 0x3285
_FFF = re.compile(r"(?<!F)FFF(?!F)|UNFLAT|FILTER.?FREE")
# A private value counts only if it is nothing but the mode's name, since it may as well be a hash or a colour.
_ONLY_FFF = re.compile(r"(X?\d{1,2} ?(X|MV)?[ _-]?)?FFF")
_NAMES = {"BeamName": "name", "BeamDescription": "description", "TreatmentMachineName": "machine's name"}


def energy_of(beam: Dataset, machine: PhotonMachine, given: Collection[str] = ()) -> str:
    """The name of one of the machine's. `given` are the user's, for beams that do not state their fluence mode."""
    if len(energies := sorted(set(stated(beam, "NominalBeamEnergy")) - {0})) != 1:
        found = (
            f"the energies {' and '.join(f'{mv:g}' for mv in energies)} MV in one beam"
            if energies
            else "no stated energy"
        )
        refuse([found], "A beam is read if it has one energy.")
    flattened, unflattened = (energy_name(energies[0], is_flattened=each) for each in (True, False))
    offered = {each.name: each for each in machine.energies}
    highest = max(_FLATTENED_MU_MIN, offered[flattened].dose_rate_mu_min if flattened in offered else 0)
    rate, mode = max(stated(beam, "DoseRateSet"), default=0), _stated_mode(beam)
    chosen = [name for name in (flattened, unflattened) if name in given]
    named = next((words for keyword, words in _NAMES.items() if _FFF.search(code(beam, keyword))), "")
    if mode == "FFF" or (not mode and (chosen == [unflattened] or (not chosen and rate >= _UNFLATTENED_MU_MIN))):
        name = unflattened
    elif mode not in ("", "STANDARD"):
        refuse([f"the fluence mode {mode}"], "Flattened and FFF beams are read.")
    elif chosen != [flattened] and (rate > highest or (named and not mode)):
        # A name is often left over from a copied beam, and a radiosurgery mode has a high dose rate too.
        hint = f"its dose rate of {rate:g} MU/min" if rate > highest else f"its {named}"
        remedy = (
            f"If it is flattened, give --energy {flattened}."
            if mode
            else f"Give --energy {unflattened} or {flattened}."
        )
        raise InputError(
            f"it does not state the fluence mode FFF, but {hint} suggests one without the usual filter. {remedy}"
        )
    else:
        name = flattened
    if name not in offered:
        raise InputError(
            f"it has an energy of {energies[0]:g} MV ({name}), and the {machine.name} linac has only "
            f"{', '.join(offered)}. Make a linac that has it with rtocl commission, and give that with --machine."
        )
    return name


def _stated_mode(beam: Dataset) -> str:
    """FFF, STANDARD, the name of any other, or nothing. Any other counts before STANDARD."""
    modes = [
        f"{code(each, 'FluenceMode')} {code(each, 'FluenceModeID')}"
        for each in beam.get("PrimaryFluenceModeSequence") or []
    ]
    private = [each for item in (beam, points_of(beam)[0]) for each in _private_texts(item)]
    said = " ".join([*modes, *(text for tag, text in private if tag.group == _VARIAN_GROUP)])
    if _FFF.search(said) or any(_ONLY_FFF.fullmatch(text) for _, text in private):
        return "FFF"
    others = [mode.split()[-1] for mode in modes if mode.split()[:1] not in ([], ["STANDARD"])]
    if found := re.search("SRS", said) or (not others and re.search("NON_STANDARD", said)):
        return found[0]
    return others[0] if others else "STANDARD" if "STANDARD" in said else ""


def private_mode_tags(item: Dataset) -> set[BaseTag]:
    """Those that may state the fluence mode."""
    return {tag for tag, text in _private_texts(item) if tag.group == _VARIAN_GROUP or _ONLY_FFF.fullmatch(text)}


def _private_texts(item: Dataset) -> Iterator[tuple[BaseTag, str]]:
    """With their tags. In implicit VR, a private sequence arrives as its bytes."""
    for tag in [tag for tag in item.keys() if tag.is_private and not tag.is_private_creator]:  # noqa: SIM118
        try:
            element = item[tag]
            values = [each.value for part in element.value for each in part] if element.VR == "SQ" else [element.value]
        except Exception:  # a private value that cannot be parsed says nothing
            continue
        yield from ((tag, decoded(value).upper()) for value in values if isinstance(value, str | bytes))
