"""numba's cache of compiled kernels, made safe: a stale or damaged entry is compiled again.

Its own would run garbled code, stop at a file that is cut short, and overlook a change in another file that a kernel
takes a part or a constant from.
"""

import hashlib
import pickle
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching, serialize
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parents[1]


@cache
def _stamp(layer: str) -> str:
    """Of the sources that a kernel may be made from: those of its own layer, and the vectors."""
    paths = [*sorted((_PACKAGE / layer).rglob("*.py")), _PACKAGE / "_runtime" / "vectors.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths if path.is_file())).hexdigest()


class _Sealed(caching.CompileResultCacheImpl):
    def reduce(self, compiled: Any) -> Any:
        data = serialize.dumps(super().reduce(compiled))
        return hashlib.sha256(data).digest(), data

    def rebuild(self, context: Any, payload: Any) -> Any:
        digest, data = payload
        return super().rebuild(context, pickle.loads(data)) if hashlib.sha256(data).digest() == digest else None


class KernelCache(caching.FunctionCache):
    _impl_class: Any = _Sealed
    _cache_file: Any
    _load_overload: Any

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._layer = "".join(function.__module__.split(".")[1:2]) or "_runtime"

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _stamp(self._layer)

    def is_empty(self) -> bool:
        with suppress(Exception):  # a damaged index
            return all(stamp != _stamp(self._layer) for _, stamp in self._cache_file._load_index())
        return True

    def load_overload(self, signature: Any, context: Any) -> Any:
        # numba would first import all that it can compile. Compiled code needs only its runtime.
        rtsys.initialize(context)
        try:
            found = self._load_overload(signature, context)
        except Exception:  # garbled bytes can make pickle raise anything
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that compile at once can leave one's code under the other's entry.
        return found if found and tuple(found.signature.args) == tuple(signature) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that cannot be replaced
            super().save_overload(signature, compiled)
