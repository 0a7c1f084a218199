"""Averages, confidence intervals and percentiles over the trials that have a value."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Real


def _in_power(decibels: Real) -> Real:
    return 10 ** (decibels / 10)


def average(values: Real, in_power: bool) -> Real:
    """The mean along the last axis. With `in_power`, values in dB are averaged as powers."""
    with warnings.catch_warnings(action="ignore"):  # No trials give NaN, which says so itself.
        if in_power:
            return 10 * np.log10(np.nanmean(_in_power(values), axis=-1))
        return np.nanmean(values, axis=-1)


def margin(values: Real, in_power: bool, confidence: float) -> Real:
    """Half the width of Student's interval for `average`."""
    from scipy.special import stdtrit

    count = np.sum(~np.isnan(values), axis=-1)
    with warnings.catch_warnings(action="ignore"):
        if in_power:  # Taken to dB by its slope, since the lower end in power may be negative.
            values = _in_power(values - average(values, True)[..., None]) * 10 / np.log(10)
        error = np.nanstd(values, axis=-1, ddof=1) / np.sqrt(count)
        return stdtrit(count - 1, (1 + confidence) / 2) * error


def percentiles(values: Real, levels: Sequence[float]) -> list[NDArray[Any]]:
    """As `numpy.nanpercentile`, but quick on many rows, and right when values are infinite."""
    ordered = np.sort(values, axis=-1)  # NaN goes last.
    last = np.maximum(np.sum(~np.isnan(values), axis=-1, keepdims=True) - 1, 0)
    found = []
    for level in levels:
        place = last * level / 100
        below, above = (
            np.take_along_axis(ordered, rounded(place).astype(int), axis=-1)
            for rounded in (np.floor, np.ceil)
        )
        with np.errstate(invalid="ignore"):
            between = (1 - place % 1) * below + place % 1 * above
        found.append(np.where(below == above, below, between)[..., 0])
    return found
