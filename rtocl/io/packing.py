"""Large arrays, compressed without loss.

Each part is split into planes of its first bytes, second bytes and so on, which Zstandard packs far better than whole
numbers. Integers are first replaced by their differences, with the sign in the lowest bit.
"""

import json
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import zstandard

from rtocl._runtime import size_caps
from rtocl._runtime.threads import in_threads

_PART = 1 << 20
_CONTENTS = "packed"


def pack(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Members for an .npz file."""
    members, contents = dict[str, Any](), {}
    for name, array in arrays.items():
        flat = array.astype(array.dtype.newbyteorder("<"), copy=False).ravel()
        parts = in_threads([partial(_packed, flat[first : first + _PART]) for first in range(0, len(flat), _PART)])
        members |= {f"{name}.{number}": np.frombuffer(part, dtype=np.uint8) for number, part in enumerate(parts)}
        contents[name] = flat.dtype.str, array.shape
    return members | {_CONTENTS: np.array(json.dumps(contents))}


def unpack(members: Mapping[str, np.ndarray], subject: str) -> dict[str, np.ndarray]:
    """The members, with the arrays in place of their parts. Those that were not packed stay as they are."""
    arrays = {name: members[name] for name in members if "." not in name}
    for name, (kind, shape) in json.loads(str(arrays.pop(_CONTENTS, "{}"))).items():
        if (dtype := np.dtype(kind)).kind not in "iuf":
            raise ValueError(f"{name} does not hold numbers")
        remedy = "Use a larger computer, or plan on a coarser grid."
        size_caps.check_memory(f"{subject}: reading it", math.prod(shape) * dtype.itemsize, remedy)
        flat = (array := np.empty(shape, dtype)).reshape(-1)
        parts = enumerate(flat[first : first + _PART] for first in range(0, len(flat), _PART))
        in_threads([partial(_unpack_into, out, members[f"{name}.{number}"]) for number, out in parts])
        arrays[name] = array
    return arrays


def _packed(part: np.ndarray) -> bytes:
    steps = part
    if part.dtype.kind == "i":
        steps = part.copy()
        steps[1:] -= part[:-1]
        signs = steps >> (8 * part.itemsize - 1)
        steps <<= 1
        steps ^= signs
    planes = np.empty((part.itemsize, len(part)), dtype=np.uint8)
    for number, plane in enumerate(planes):
        np.right_shift(steps.view(f"<u{part.itemsize}"), 8 * number, out=plane, casting="unsafe")
    return zstandard.compress(planes.data, 1)


def _unpack_into(out: np.ndarray, packed: np.ndarray) -> None:
    try:
        if zstandard.frame_content_size(packed.data) != out.nbytes:
            raise ValueError("a part has the wrong size")
        planes = np.frombuffer(zstandard.decompress(packed.data), dtype=np.uint8).reshape(out.itemsize, -1)
    except zstandard.ZstdError as error:
        raise ValueError(str(error)) from error
    for number, plane in enumerate(planes):
        out.view(np.uint8)[number :: out.itemsize] = plane
    if out.dtype.kind == "i":
        out[:] = (out.view(f"u{out.itemsize}") >> 1).view(out.dtype) ^ -(out & 1)
        np.cumsum(out, dtype=out.dtype, out=out)
