"""Turn what a method returned into the numbers that are recorded."""

import numbers
import reprlib
from typing import Any

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InputError, SolverError
from beamdsl._sweep.grid import storable
from beamdsl._sweep.layout import FAILED, PENDING

_REPORTED = ("objective", "gap", "eigenvalue_ratio", "compile_seconds", "solve_seconds")
_MAX_STATUS_LENGTH = 40


def weights_of(result: Any, sensors: int) -> Complex:
    found = np.asarray(getattr(result, "weights", result))
    if found.dtype.kind not in "iufc":
        raise InputError(
            f"The method returned {reprlib.repr(result)}. Return the weights, or an object that "
            "has them as .weights."
        )
    if found.size != sensors or found.squeeze().ndim > 1:
        raise InputError(f"The method's weights have shape {found.shape}, not ({sensors},).")
    return found.astype(np.complex128).reshape(sensors)


def reported(result: Any, seconds: float) -> dict[str, Any]:
    """What the result says of itself. The time of the whole call stands in for its own times."""
    row: dict[str, Any] = {"compile_seconds": 0.0}
    for name in _REPORTED:
        value = getattr(result, name, None)
        if isinstance(value, float | numbers.Real):
            row[name] = value
    row.setdefault("solve_seconds", max(seconds - row["compile_seconds"], 0.0))
    status = getattr(result, "status", None)
    row["status"] = "ok" if status is None else storable(str(status)[:_MAX_STATUS_LENGTH])
    if row["status"] in (FAILED, PENDING):
        raise SolverError(f"The method's result has the status {row['status']!r}.")
    return row


def metric_value(value: Any) -> float:
    number = np.asarray(np.nan if value is None else value)
    if number.size != 1 or number.dtype.kind not in "biuf":
        raise InputError(f"A metric must return one real number, not {reprlib.repr(value)}.")
    return float(number.item())


def gain_db(weights: Complex, steering: Complex) -> Any:
    # An exact null would be -inf, and would swallow every average in dB.
    return 20 * np.log10(np.maximum(np.abs(weights.conj() @ steering), 1e-20 * abs(weights).max()))
