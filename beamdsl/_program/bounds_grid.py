"""A mask's grid: the part of it that a solver is given, and how that part grows."""

import operator

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex, Real
from beamdsl._program.program import Bounds

# A mask promises 0.1 dB. The rest is for what lies between the checked points, which are six
# times closer than the imposed ones, and so leave about 1/36 of the ripple.
_ALLOWED_PEAK = 10 ** (0.08 / 10)


def imposed_indices(bounds: Bounds) -> NDArray[np.intp]:
    """The places, among the limits, of those that go to a solver."""
    return np.arange(bounds.limits.size)[bounds.imposed]


def columns_at(bounds: Bounds, indices: NDArray[np.intp]) -> Complex:
    """The columns that these limits cover, shape (P, limits, columns for each)."""
    return bounds.columns.reshape(len(bounds.columns), bounds.limits.size, -1).take(indices, axis=1)


def imposed_columns(bounds: Bounds) -> tuple[Complex, int]:
    """The imposed columns, scaled so that each limit is 1; and how many each limit covers."""
    columns = columns_at(bounds, imposed_indices(bounds))
    columns *= bounds.limits[bounds.imposed, None] ** -0.5
    return columns.reshape(len(columns), -1), columns.shape[2]


def also_imposing(bounds: Bounds, indices: NDArray[np.intp]) -> Bounds:
    """These bounds with more limits imposed, or the same object if none is new."""
    chosen = np.zeros(bounds.limits.size, bool)
    chosen[bounds.imposed] = True
    if chosen[indices].all():
        return bounds
    chosen[indices] = True
    return bounds._replace(imposed=chosen.nonzero()[0])


def peaks(misses: Real) -> NDArray[np.intp]:
    """The places of the local maxima that matter, among misses given as ratios of powers."""
    is_peak = misses >= _ALLOWED_PEAK
    if not np.count_nonzero(is_peak):
        return is_peak.nonzero()[0]
    is_peak[1:] &= misses[1:] >= misses[:-1]
    is_peak[:-1] &= misses[:-1] >= misses[1:]
    return is_peak.nonzero()[0]


def with_peaks(all_bounds: tuple[Bounds, ...], factor: Complex) -> tuple[Bounds, ...] | None:
    """The bounds, with the worst points between the imposed ones imposed too; `None` if all hold.

    W = factor·factorᴴ is an answer for the imposed points.
    """
    refined = tuple(_with_peaks(bounds, factor) for bounds in all_bounds)
    return None if all(map(operator.is_, refined, all_bounds)) else refined


def _with_peaks(bounds: Bounds, factor: Complex) -> Bounds:
    if isinstance(bounds.imposed, slice) and bounds.imposed == slice(None):
        return bounds
    misses = bounds.ratios(factor)
    if bounds.sense != "upper":
        inverse = 1 / np.maximum(misses, np.finfo(float).tiny)
        misses = inverse if bounds.sense == "lower" else np.maximum(misses, inverse)
    found = peaks(misses)
    return also_imposing(bounds, found) if found.size else bounds
