"""What results hold of a beamformer: its weights, its pattern's azimuths and its marks."""

import reprlib
from typing import Any

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._errors import InputError


def weights_of(result: Any, sensors: int) -> Complex:
    """The weights of what a method returned, of shape (P,), or (P, L) if they have taps."""
    found = np.asarray(getattr(result, "weights", result))
    if found.dtype.kind not in "iufc":
        raise InputError(
            f"The method returned {reprlib.repr(result)}. Return the weights, or an object that "
            "has them as .weights."
        )
    if found.size == sensors and found.squeeze().ndim <= 1:
        return found.astype(np.complex128).reshape(sensors)
    if found.ndim != 2 or len(found) != sensors or not found.size:
        raise InputError(
            f"The method's weights have shape {found.shape}, not ({sensors},) or ({sensors}, taps)."
        )
    return found.astype(np.complex128)


def tap_count(weights: Complex) -> int:
    return weights.size // len(weights)


def azimuth_grid(array: Any, step: float) -> Real:
    """The array's field of view, about every `step` degrees."""
    lo, hi = getattr(array, "_field_of_view", (-90, 90))
    return np.linspace(lo, hi, round((hi - lo) / step) + 1)


def mark_columns(result: Any) -> dict[str, list[float]]:
    """The variables along `constraint_index`, each empty if `result` has no constraints."""
    marks = getattr(result, "marks", ())
    names = ("constraint_from", "constraint_to", "constraint_db")
    return {name: [mark[place] for mark in marks] for place, name in enumerate(names)}
