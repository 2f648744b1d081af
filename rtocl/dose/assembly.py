"""Putting a deposition matrix together from blocks of rows, which are computed on all cores."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rtocl._runtime import progress
from rtocl._runtime.arrays import Floats, Ints
from rtocl._runtime.jit import kernel
from rtocl._runtime.threads import in_threads
from rtocl.dose.engine import AnyField
from rtocl.errors import InputError

KEPT_ENTRIES = 100_000_000


class Block(NamedTuple):
    """The entries of one field in some voxels. Those of `voxels[i]` end at `ends[i]`."""

    voxels: Ints
    ends: Ints
    columns: Ints
    values: Floats


def assemble(
    fields: Sequence[AnyField], jobs: Callable[[AnyField], list[Callable[[], Block]]], voxels: int
) -> sparse.csr_array:
    """`jobs` give the blocks of a field, no two of which share a voxel.

    The entries have to be counted before they can be placed. Blocks are kept for that while they are few. The others
    are computed twice, so that a large matrix is never in memory twice.
    """
    counts, kept, room = np.zeros(voxels, dtype=np.int64), list[list[Callable[[], Block]]](), [KEPT_ENTRIES]

    def count(job: Callable[[], Block]) -> Callable[[], Block]:
        block = job()
        _count(block.voxels, block.ends, counts)
        room[0] -= len(block.values)
        return (lambda: block) if room[0] > 0 else job

    ready = jobs(fields[0])
    for number in range(len(fields)):
        progress.report("Computing dose", number / len(fields))
        # The next field is prepared beside this one's blocks, as its preparation does not fill the cores.
        following: list[Callable[[], Any]] = [partial(jobs, each) for each in fields[number + 1 : number + 2]]
        results: list[Any] = in_threads([*following, *(partial(count, job) for job in ready)])
        kept.append(results[len(following) :])
        ready = results[0] if following else []
    pointers = np.r_[0, np.cumsum(counts)]
    if pointers[-1] > np.iinfo(np.int32).max:
        raise InputError(f"The dose matrix would have {pointers[-1]:,} entries. Use a coarser grid or fewer beamlets.")
    columns, values = np.empty(pointers[-1], dtype=np.int32), np.empty(pointers[-1], dtype=np.float32)
    cursor, first = pointers[:-1].copy(), 0

    def place(job: Callable[[], Block], first: int) -> None:
        block = job()
        _append(block.voxels, block.ends, block.columns, block.values.view(np.uint32), first, cursor, columns, bits)

    bits = values.view(np.uint32)
    for field in fields:
        in_threads([partial(place, job, first) for job in kept.pop(0)])
        first += field.beamlets
    return sparse.csr_array((values, columns, pointers.astype(np.int32)), shape=(voxels, first))


@kernel
def _count(voxels: Ints, ends: Ints, counts: Ints) -> None:
    for i in range(len(voxels)):
        counts[voxels[i]] += ends[i] - (ends[i - 1] if i else 0)


@kernel
def _append(
    voxels: Ints, ends: Ints, own: Ints, entries: Ints, first: int, cursor: Ints, columns: Ints, bits: Ints
) -> None:
    """Entries are rounded to 24 of their 32 bits, by at most 0.002%. The last byte is noise, and would not compress."""
    start = np.uint64(0)
    for i in range(len(voxels)):
        at, end = np.uint64(cursor[voxels[i]]), np.uint64(ends[i])
        for k in range(end - start):
            columns[at + k], bits[at + k] = own[start + k] + first, (entries[start + k] + 0x80) & 0xFFFFFF00
        cursor[voxels[i]], start = at + end - start, end
