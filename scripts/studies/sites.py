"""Head-and-neck, prostate and TG-119 plans from the command line, beside their reference doses. It needs Linux.

Usage: python scripts/studies/sites.py FOLDER OUT [NAME ...]

FOLDER holds headneck_200, headneck_201, prostate and tg119_cshape. The plans go to OUT.
"""

import sys
from pathlib import Path

from commands import made

import rtocl

CASES = {
    "headneck_200": ("head-neck", ("photon", "proton"), ()),
    "headneck_201": ("head-neck", ("photon", "proton"), ()),
    "prostate": ("prostate", ("photon", "proton"), ("--prescription", "76", "--fractions", "35")),
    "tg119_cshape": (Path(__file__).parents[2] / "plans/protocols/tg119-cshape.toml", ("photon",), ()),
}
HEAD_NECK = [
    *(f"{name} {metric}" for metric in ("D95", "D99", "D99.9") for name in ("PTV70", "PTV63", "PTV56")),
    *("SpinalCord D0.1cc", "Brainstem D0.1cc", "Bone_Mandible D0.1cc", "SpinalCord Dmax", "Body Dmax"),
    *(f"{name} Dmean" for name in ("Parotid_L", "Parotid_R", "Larynx", "Esophagus")),
]
SHOWN = {
    "headneck_200": HEAD_NECK,
    "headneck_201": HEAD_NECK,
    "prostate": [
        "PTV D95",
        *("PTV D98", "PTV D99.9", "PTV D2"),
        *(f"{name} {m}" for name in ("Rectum", "Bladder") for m in ("Dmean", "V50", "V70")),
    ],
    "tg119_cshape": ["OuterTarget D95", "OuterTarget D10", "OuterTarget D99.9", "OuterTarget Dmin", "Core D10"],
}


def main(folder: Path, out: Path, names: list[str]) -> None:
    for name in names or CASES:
        protocol, modalities, options = CASES[name]
        columns, costs = {}, []
        for modality in modalities:
            arguments = ("--protocol", protocol, "--modality", modality, *options)
            columns[modality], cost = made(out / f"{name}-{modality}", "plan", folder / name, *arguments)
            costs.append(cost)
        if name != "tg119_cshape":
            columns["reference"] = reference = rtocl.load_treatment(folder / name)
        if name == "prostate":  # at equal coverage
            scale = columns["proton"].metric("PTV", "D95") / reference.metric("PTV", "D95")
            columns["reference"] = rtocl.load_treatment(folder / name, dose_scale=scale)
        print(f"\n| {name} | {' | '.join(columns)} |\n|---{'|---' * len(columns)}|")
        for feature in SHOWN[name]:
            print(f"| {feature} | {' | '.join(f'{each.metric(*feature.split()):.1f}' for each in columns.values())} |")
        print(f"| Command | {' | '.join(costs)} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
