"""Refusing an output folder before the work, where saving would refuse it afterwards."""

from pathlib import Path

from rtocl._api.common import AnyPath
from rtocl.io import check_folders, plan_folder, sweep_folder
from rtocl.io.staging import check_target

_CONTENTS = {
    "plan": plan_folder.CONTENTS,
    "sweep": sweep_folder.CONTENTS,
    "verification": check_folders.VERIFICATION_CONTENTS,
    "explanation": check_folders.EXPLANATION_CONTENTS,
    "comparison": check_folders.COMPARISON_CONTENTS,
}


def check_output(kind: str, folder: AnyPath | None, *, force: bool) -> None:
    if folder is not None:
        check_target(Path(folder), _CONTENTS[kind], force=force)
