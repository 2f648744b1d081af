"""The sizes beyond which input is refused. All lie well above what a clinic brings."""

from contextlib import suppress
from pathlib import Path

from rtocl.errors import InputError

FILES = 200_000
ARCHIVE_BYTES = 20 * 10**9
DICOM_FILE_BYTES = 2 * 10**9
TEXT_BYTES = 200 * 10**6
CT_VOXELS = 1_200_000_000
DOSE_VOXELS = 200_000_000
BEAMLETS = 200_000
# No refusal: beyond this, the solver does without the Gram matrix.
FACTORISED_BEAMLETS = 12_000
STRUCTURE_MM = 3000


class TooLargeError(InputError):
    """Input that is sound, but beyond a limit or the free memory."""


def check_limit(subject: str, size: float, limit: int, unit: str, remedy: str) -> None:
    if size > limit:
        raise TooLargeError(f"{subject} has {size:,.0f} {unit}, and rtocl takes up to {limit:,}. {remedy}")


def free_memory() -> int:
    """In bytes, within the limits of a container and of `ulimit`, if there are any."""
    import psutil

    free = int(psutil.virtual_memory().available)
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            free = min(free, int(Path(path).read_text(encoding="ascii")) - psutil.Process().memory_info().rss)
    process = psutil.Process()
    for name, used in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) != psutil.RLIM_INFINITY:
            free = min(free, limit - getattr(process.memory_info(), used, 0))
    return max(free, 0)


def check_memory(subject: str, needed: float, remedy: str) -> None:
    if needed > (free := free_memory()):
        raise TooLargeError(
            f"{subject} needs about {needed / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB are free. {remedy}"
        )
