"""Call a user's function that gives the sensors' element patterns."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from beamdsl._checks import Complex, Real, complex_array
from beamdsl._errors import InputError


def element_gains(
    element: Callable[..., Any], sensors: int, azimuths: Real, elevations: Real
) -> Complex:
    """Shape (P, K). The function is asked for one direction at a time."""
    angles = angles_taken(element)
    gains = np.empty((sensors, azimuths.size), complex)
    for index, direction in enumerate(zip(azimuths, elevations, strict=True)):
        gain = complex_array("The gain from element", element(*direction[:angles]))
        if gain.size not in (1, sensors):
            raise InputError(
                f"element gave {gain.size} gains for one direction. "
                f"It must give one, or one for each of the {sensors} sensors."
            )
        gains[:, index] = gain.ravel()
    return gains


def angles_taken(element: Any) -> int:
    """2 if `element` takes an elevation after the azimuth, or else 1."""
    if isinstance(element, np.ufunc):
        return element.nin
    try:
        signature = inspect.signature(element)
    except (TypeError, ValueError):
        if callable(element):
            return 1
    else:
        for count in (2, 1):
            with contextlib.suppress(TypeError):
                last = signature.parameters[list(signature.bind(*[0.0] * count).arguments)[-1]]
                # An optional parameter by another name, such as a spline's nu=0, is no angle.
                if count == 1 or last.default is last.empty or last.name.lower().startswith("el"):
                    return count
    raise InputError("element must be a function of azimuth, or of (azimuth, elevation).")
