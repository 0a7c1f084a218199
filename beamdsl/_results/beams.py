"""What results hold of a beamformer: its weights, its pattern and where its constraints lie."""

import math
import reprlib
from typing import Any

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._errors import InputError

Mark = tuple[float, float, float]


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


def azimuth_grid(array: Any, step: float) -> Real:
    """The array's field of view, about every `step` degrees."""
    lo, hi = getattr(array, "_field_of_view", (-90, 90))
    return np.linspace(lo, hi, round((hi - lo) / step) + 1)


def mark_columns(result: Any) -> dict[str, list[float]]:
    """The variables along `constraint_index`, each empty if `result` has no constraints."""
    marks = constraint_marks(result)
    names = ("constraint_from", "constraint_to", "constraint_db")
    return {name: [mark[place] for mark in marks] for place, name in enumerate(names)}


def constraint_marks(solution: Any) -> list[Mark]:
    """(from, to, dB) for each, turning the positive way.

    A look direction is (a, a, 0), and a null is (a, a, -inf).
    """
    marks: list[Mark] = []
    for spec in getattr(getattr(solution, "model", None), "constraints", ()):
        match type(spec).__name__:
            case "LookDirection":
                marks.append((spec.azimuth, spec.azimuth, 0.0 if spec.gain else -math.inf))
            case "Nulls":
                marks += [(azimuth, azimuth, -math.inf) for azimuth in spec.azimuths]
            case "SectorNull":
                marks.append((spec.lo, spec.hi, spec.below_db))
            case "Sidelobes":
                lo, hi = spec.outside
                marks.append((hi, lo, spec.below_db))
    return marks


def gain_db(weights: Complex, steering: Complex) -> Any:
    # An exact null would be -inf, and would swallow every average in dB.
    return 20 * np.log10(np.maximum(np.abs(weights.conj() @ steering), 1e-20 * abs(weights).max()))
