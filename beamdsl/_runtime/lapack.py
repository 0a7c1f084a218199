"""SciPy's thin BLAS and LAPACK wrappers, which cost far less for each call than `np.linalg`.

They take a while to import, so they load on first use.
"""

import functools
import importlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Beyond this many values a call's own cost does not show, and SciPy's 32-bit counts could overflow.
_SMALL = 2**16


@functools.cache
def blas() -> Any:
    return importlib.import_module("scipy.linalg.blas")


@functools.cache
def lapack() -> Any:
    return importlib.import_module("scipy.linalg.lapack")


def squared_length(values: NDArray[np.complex128]) -> float:
    """Σ|value|², over a whole array."""
    if not 0 < values.size < _SMALL:
        return float(np.vdot(values, values).real)
    flat = values.ravel()
    return blas().zdotc(flat, flat).real
