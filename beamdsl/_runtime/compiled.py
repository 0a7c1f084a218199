"""How loops are compiled with Numba, and kept between processes."""

import gc
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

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


class _WithoutCollection(event.Listener):
    """Pause the garbage collector while a kernel compiles. It would take a tenth of the time."""

    paused_for: Any = None

    def on_start(self, compilation: Any) -> None:
        dispatcher = compilation.data["dispatcher"]
        if gc.isenabled() and (dispatcher.py_func.__module__ or "").startswith("beamdsl."):
            self.paused_for = dispatcher
            gc.disable()

    def on_end(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


event.register("numba:compile", _WithoutCollection())


def inner(function: Function) -> Function:
    """A piece of a kernel. Only compiled code may call it, which shortens the compilation."""
    # Unless it is inlined, the process that compiles and one that loads the cache link different
    # copies of it, which round differently.
    return _compile(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


def spliced(function: Function) -> Function:
    """A piece that is called from one place. It is compiled only there, and not by itself too."""
    return _compile(inline="always", **_OPTIONS)(function)


def _source_files(function: Any) -> set[str]:
    """The files of a function and of the compiled pieces that it calls."""
    files = {function.__code__.co_filename}
    for name in function.__code__.co_names:
        piece = getattr(function.__globals__.get(name), "__wrapped__", None)
        if hasattr(piece, "__code__") and piece is not function:
            files |= _source_files(piece)
    return files


def kernel(function: Function) -> Function:
    """A compiled function for Python to call, cached on disk if any folder is writable."""
    # Numba watches only the kernel's own file. This name changes with its pieces' files too.
    sources = map(Path, sorted(_source_files(function) | {__file__}))
    function.__qualname__ += f"_{zlib.crc32(b''.join(map(Path.read_bytes, sources))):08x}"
    try:
        return _compile(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:
        return _compile(nogil=True, **_OPTIONS)(function)
