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


def proportion_interval(share: Real, count: Real, confidence: float) -> tuple[Real, Real]:
    """Clopper and Pearson's interval for a `share` of `count` independent events."""
    from scipy.special import betaincinv

    tail = (1 - confidence) / 2
    events, others = share * count, (1 - share) * count
    low = np.where(events == 0, 0.0, betaincinv(events, others + 1, tail))
    high = np.where(others == 0, 1.0, betaincinv(events + 1, others, 1 - tail))
    return low, high


def independent_bits(rates: Real, bits: Real, confidence: float) -> Real:
    """How many independent bits would make the mean of `rates` as certain as it is.

    Errors cluster in the trials that found poor weights, so this is often far fewer than were
    compared. It is the count at which a binomial interval is as wide as Student's over the trials
    (Korn and Graubard's effective sample size). Without errors, all the bits count.
    """
    from scipy.special import ndtri

    mean, total = average(rates, False), np.nansum(bits, axis=-1)
    deviation = margin(rates, False, confidence) / ndtri((1 + confidence) / 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmin(mean * (1 - mean) / deviation**2, total)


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
