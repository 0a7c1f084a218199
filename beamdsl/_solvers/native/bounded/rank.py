"""Keep V's rank right: drop the columns that are better gone, and add what S says is missing."""

import math
from collections.abc import Iterator

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._runtime.lapack import blas
from beamdsl._solvers.native.bounded.lagrangian import LEAST_POWER
from beamdsl._solvers.native.bounded.search import Search

# The powers at which a new column is tried, beside the objective. Newton's steps do the rest.
_TRIED_POWERS = 3.0 ** np.arange(-40, 41)
# Stiff bounds keep a new column short until the others make room. It may then take about this
# share of their power.
_FINAL_SHARE = 0.3


def renew(search: Search) -> float:
    """Gives a guess at what the change will take off the merit."""
    anchors, rows, point = int(search.frame.program.anchored), search.rows, search.point
    free = rows.shape[1] - anchors
    _, lengths, axes = np.linalg.svd(rows[anchors:, :free])
    kept = list(lengths[lengths > 0, None] * axes[: np.count_nonzero(lengths)])
    powers, hope = point.powers, 0.0
    while kept and _slopes_along(search, powers, own := _powers_of(search, kept[-1]), -1.0) >= 0:
        powers, hope = powers - own, hope + point.slopes.dot(own)
        kept.pop()

    final_power = _FINAL_SHARE * (np.linalg.norm(rows[:, :free]) ** 2 + search.size)
    amounts, most = search.size * _TRIED_POWERS, _needed_rank(search)
    missing = _downhill(point.gram, axes[len(kept) :].T, 1 + (anchors + len(kept)) // 4)
    for k, (row, slope) in enumerate(missing):
        own = _powers_of(search, row)
        if falling := np.count_nonzero(_slopes_along(search, powers, own, amounts) < 0):
            amount = amounts[falling - 1]
            if len(kept) < most:
                kept.append(row * np.sqrt(amount))
            else:  # V is at a saddle point, which a weak column can leave in this direction.
                kept[-1 - k] = kept[-1 - k] + row * np.sqrt(amount)
            powers, hope = powers + amount * own, hope - slope * max(amount, final_power)

    search.rows = np.zeros((max(anchors + len(kept), 1), rows.shape[1]), complex)
    search.rows[:anchors] = rows[:anchors]
    search.rows[anchors : anchors + len(kept), :free] = np.reshape(kept, (-1, free))
    return hope


def _downhill(gram: Complex, outside: Complex, count: int) -> Iterator[tuple[Complex, float]]:
    """Up to `count` unit vectors v in the span of `outside`, each with its vᴴSv, which is negative.

    They share out all of S's negative eigenvectors. Bounds on single sensors make those the axes,
    and V would otherwise need a column for each.
    """
    if outside.size:
        free = len(outside)
        within = outside.conj().T @ blas().zhemm(1.0, gram.T[:free, :free], outside)
        levels, vectors = np.linalg.eigh(within)
        negative = int(np.count_nonzero(levels < 0))
        for k in range(min(count, negative)):
            own = slice(k, negative, count)
            mixture = levels[own] / levels[k]
            mixture /= np.linalg.norm(mixture)
            yield outside @ (vectors[:, own] @ mixture), levels[own] @ mixture**2


def _needed_rank(search: Search) -> int:
    """If m linear functions of W matter, some optimum has a rank r with r² ≤ m (Pataki).

    One more column lets V leave a saddle point. Further ones only make each step dearer.
    """
    program, starts = search.frame.program, search.frame.starts
    active = np.count_nonzero(search.point.slopes[starts[:-1]])
    return math.isqrt(active + program.samples.shape[1] + program.anchored) + 1


def _powers_of(search: Search, row: Complex) -> Real:
    return np.abs(search.frame.columns[:, : row.size] @ row.conj()) ** 2


def _slopes_along(search: Search, powers: Real, added: Real, amounts: Real | float) -> Real:
    """The merit's slope at powers + amount·added, for each amount. It rises with the amount."""
    frame, imposed = search.frame, search.frame.imposed
    (spread, level, target, _), count = frame.program.misfit, frame.program.samples.shape[1]
    mean, mean_added = powers[:count].mean(), added[:count].mean()
    ripple = added[:count] - mean_added
    slope = 2 * spread * ripple.dot(powers[:count] - mean) / count
    slope += (2 * level * (mean - target) - search.tilt) * mean_added
    slope += added[count : frame.starts[0]].sum()
    curvature = 2 * spread * ripple.dot(ripple) / count + 2 * level * mean_added**2
    rates = frame.by_bound(added)
    totals = frame.by_bound(powers) + np.multiply.outer(amounts, rates)
    amplitudes = np.sqrt(np.abs(totals) + LEAST_POWER)
    estimates = search.multipliers + search.stiffness * (amplitudes - 1)
    estimates = estimates.clip(imposed.lowest, imposed.highest)
    return slope + amounts * curvature + (estimates / amplitudes).dot(rates) / 2
