"""SciPy's thin BLAS and LAPACK wrappers, which cost far less for each call than `np.linalg`.

They take a while to import, so they load on first use.
"""

import functools
import importlib
from typing import Any


@functools.cache
def blas() -> Any:
    return importlib.import_module("scipy.linalg.blas")


@functools.cache
def lapack() -> Any:
    return importlib.import_module("scipy.linalg.lapack")
