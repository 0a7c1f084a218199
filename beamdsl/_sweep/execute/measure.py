"""Turn what a method returned into the numbers that are recorded."""

import numbers
import reprlib
from typing import Any

import numpy as np

from beamdsl._errors import InputError, SolverError
from beamdsl._results.schema import FAILED, PENDING
from beamdsl._results.text import storable

_REPORTED = ("objective", "gap", "eigenvalue_ratio", "compile_seconds", "solve_seconds")
_MAX_STATUS_LENGTH = 40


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
