"""Organs of all sites under the names of AAPM TG-263, whatever the order, case and abbreviation of their words.

"LeftParotid", "Parotid L", "Lt parotid gland" and "L_Parotis" all come down to the words of Parotid_L.
"""

import re
from collections.abc import Collection
from functools import cache

from rtocl.patient.names import plain

# Each organ's name, with other whole names that it goes by. Those in the second table have a left and a right.
_SINGLE = {
    "Brain": "whole brain, gehirn, cerveau",
    "Brainstem": "brain stem, hirnstamm, tronc cerebral, hersenstam, tronco",
    "Cerebellum": "",
    "OpticChiasm": "chiasm, chiasma, optic chiasma",
    "Pituitary": "hypophysis, hypophyse",
    "Bone_Mandible": "mandibula, mandibule, unterkiefer, jaw",
    "Cavity_Oral": "oral cavity ext, extended oral cavity, mouth, oral cav, mundhohle",
    "Lips": "",
    "Larynx": "kehlkopf",
    "Larynx_SG": "supraglottic larynx, supraglottic, supraglottis",
    "Glottis": "glottic area",
    "Cricopharyngeus": "crico, cricopharyngeal",
    "Musc_Constrict": "",
    "Musc_Constrict_S": "spc, spcm",
    "Musc_Constrict_M": "mpc, mpcm",
    "Musc_Constrict_I": "ipc, ipcm",
    "Glnd_Thyroid": "schilddruse",
    "Trachea": "",
    "BrachialPlexs": "brachial plexus, plexus brachialis, plexus",  # as clinics often draw it without a side
    "Bronchus": "bronchi, bronchial tree, proximal bronchial tree, pbt, airway prox",
    "GreatVes": "great vessels",
    "A_Aorta": "aorta",
    "A_LAD": "lad",
    "Pericardium": "",
    "Chestwall": "chest wall",
    "Liver": "leber, foie, lever",
    "Stomach": "magen, estomac, maag",
    "Duodenum": "",
    "Spleen": "milz",
    "Pancreas": "",
    "Bowel": "intestine, darm",
    "Bowel_Small": "small intestine, dunndarm",
    "Bowel_Large": "large intestine, colon",
    "Bag_Bowel": "spc bowel, bowel space",
    "Colon_Sigmoid": "sigmoid, sigma",
    "Rectum": "rektum, recto, retto",
    "Anorectum": "ano rectum",
    "Canal_Anal": "anus",
    "Bladder": "urinary bladder, blase, harnblase, vessie, blaas, vejiga, vescica",
    "Urethra": "",
    "PenileBulb": "bulb, bulb penis",
    "Prostate": "prostata, prostaat",
    "SeminalVes": "seminal vesicle, sv",
    "CaudaEquina": "cauda",
    "Uterus": "",
    "Vagina": "",
}
_PAIRED = {
    "Parotid": "parotis, parotide, parotida",
    "Glnd_Submand": "submandibular, submandibularis, smg, subman",
    "Glnd_Lacrimal": "",
    "Cochlea": "",
    "Eye": "globe, eyeball, auge, oeil",
    "Lens": "linse",
    "Retina": "",
    "OpticNrv": "n opticus, sehnerv",
    "Hippocampus": "",
    "Lobe_Temporal": "",
    "BrachialPlex": "plexus",
    "Breast": "mamma",
    "Kidney": "niere, rein, nier",
    "Femur_Head": "hip, fh, huftkopf, tete femorale",
    "Humerus": "",
}
_WORDS = {
    "l": "left lt li links linke linker gauche izq sx sin",
    "r": "right rt re rechts rechte rechter droit droite dx dex",
    "s": "sup superior upper",
    "m": "mid middle med",
    "i": "inf inferior lower",
    "ipsi": "ipsilateral ipsilat",
    "contra": "contralateral contralat",
    "nrv": "nerve",
    "plex": "plexus",
    "femur": "femoral fem",
    "constrict": "constrictor pcm",
    "a": "artery",
    "v": "vein",
    "ln": "node nodes",
    "": "gland glands glnd musc muscle bone pharyngeal oar of",
}
_SAME = {word: standard for standard, words in _WORDS.items() for word in words.split()}
SIDES = ("L", "R")


def words_of(name: str) -> tuple[str, ...]:
    """The words that matter, sorted, each in one spelling. Signs count, as in "Brain-PTV" and "Cord+5"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    found = re.findall(r"[^\W\d_]+|\d+|\+", plain(spaced))
    return tuple(sorted(filter(None, (_SAME.get(word, word) for word in found))))


def _keys(name: str) -> set[str]:
    """Also the letters alone, for a name that is written without breaks, as LEFTPAROTID is."""
    return {" ".join(words_of(name)), re.sub(r"[\W_]", "", plain(name))}


@cache
def _table() -> dict[str, str]:
    table: dict[str, str] = {}
    for standard, others in (_SINGLE | _PAIRED).items():
        for name in (standard, *filter(None, others.split(", "))):
            if standard in _SINGLE:
                table |= dict.fromkeys(_keys(name) | _keys(f"{name}s"), standard)
                continue
            table |= dict.fromkeys(_keys(f"{name}s") | _keys(f"both {name}s"), f"{standard}s")
            for side in SIDES:
                for word in (side, *_WORDS[side.lower()].split()[:2]):
                    table |= dict.fromkeys(_keys(f"{name} {word}") | _keys(f"{word} {name}"), f"{standard}_{side}")
            for side in ("Ipsi", "Contra"):
                table |= dict.fromkeys(_keys(f"{name} {side}"), f"{standard}_{side}")
    return table


def organ_name(name: str) -> str | None:
    """The standard name of an organ in the tables. Those of the thorax that `names` knows are not among them."""
    if "+" in name:
        return None
    return next((_table()[key] for key in sorted(_keys(name)) if key in _table()), None)


def same_organ(wanted: str, names: Collection[str]) -> list[str]:
    """The names that stand for the same as the wanted one, whether or not the tables have it."""
    standard, words = organ_name(wanted), words_of(wanted)
    return [name for name in names if (standard and organ_name(name) == standard) or words_of(name) == words]
