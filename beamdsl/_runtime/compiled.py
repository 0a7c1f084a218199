"""How loops are compiled with Numba, and kept between processes."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.compiler import Compiler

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


class _OptimisedByCaller(Compiler):
    """Leaves LLVM's passes to the kernel, which runs them on everything that it has inlined.

    That saves a quarter of the compile time. Should Numba rename the method, only that is lost.
    """

    def compile_extra(self, function: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library._optimize_final_module = lambda: None
        self.state.library = library
        return super().compile_extra(function)


def inner(function: Function) -> Function:
    """A piece of a kernel. Only compiled code may call it, which shortens the compilation."""
    # Unless it is inlined, the process that compiles and one that loads the cache link different
    # copies of it, which round differently.
    return _compile(
        no_cpython_wrapper=True, forceinline=True, pipeline_class=_OptimisedByCaller, **_OPTIONS
    )(function)


def spliced(function: Function) -> Function:
    """A piece of a kernel that is called from one place, and is compiled only as part of it."""
    return inner(function)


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
