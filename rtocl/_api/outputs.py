"""Refusing an output folder before the work, where saving would refuse it afterwards."""

from pathlib import Path

from rtocl._api.common import AnyPath
from rtocl.io import plan_folder, result_folders, sweep_folder
from rtocl.io.staging import check_target

_CONTENTS = {
    "plan": plan_folder.CONTENTS,
    "sweep": sweep_folder.CONTENTS,
    "verification": result_folders.VERIFICATION_CONTENTS,
    "explanation": result_folders.EXPLANATION_CONTENTS,
    "comparison": result_folders.COMPARISON_CONTENTS,
}


def check_output(kind: str, folder: AnyPath, *, force: bool) -> None:
    check_target(Path(folder), _CONTENTS[kind], force=force)
