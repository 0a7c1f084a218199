"""How loops are compiled with Numba, and kept between processes."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_compile: Any = numba.njit
# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

# Wraps a literal argument. Numba would otherwise compile the callee once more for that value.
plain_int: Callable[[int], int] = np.int64  # type: ignore[assignment]


def inner(function: Function) -> Function:
    """A piece of a kernel. Only compiled code may call it, which shortens the compilation."""
    # Unless it is inlined, the process that compiles and one that loads the cache link different
    # copies of it, which round differently.
    return _compile(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def kernel(function: Function) -> Function:
    """A compiled function for Python to call, cached on disk if any folder is writable."""
    # Numba watches only the kernel's own file. This name changes with its neighbours too.
    sources = sorted(Path(function.__code__.co_filename).parent.glob("*.py"))
    function.__qualname__ += f"_{zlib.crc32(b''.join(map(Path.read_bytes, sources))):08x}"
    try:
        return _compile(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:
        return _compile(nogil=True, **_OPTIONS)(function)
