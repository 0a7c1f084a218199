"""Tapped delay lines: the delayed copies of the samples, and how many of them to use."""

from collections.abc import Callable
from typing import Any

import numpy as np

from beamdsl._checks import Complex
from beamdsl._errors import InputError
from beamdsl._model.solution import Outcome


def stacked(samples: Complex, taps: int) -> Complex:
    """Row p·L + l is x[p, n − l], for each n from L − 1 on, where every tap has a sample."""
    sensors, count = samples.shape
    if count < taps:
        raise InputError(f"{taps} taps need at least as many samples, and there are {count}.")
    windows = np.lib.stride_tricks.sliding_window_view(samples, count - taps + 1, axis=1)
    return np.array(windows[:, ::-1], order="C").reshape(sensors * taps, -1)


def chosen_taps(solve: Callable[[int], Outcome], x: Any) -> Outcome:
    """The outcome with the count of taps that suits the samples `x`."""
    raise InputError("Give the count of taps, as in with_taps(7).")
