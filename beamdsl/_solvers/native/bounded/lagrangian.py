"""The augmented Lagrangian, as a function of the power that each column sees.

A bound holds the amplitude a = √q to 1, where q is the sum of its columns' powers. With the
multiplier λ and the stiffness ρ (the penalty parameter), its term has the slope μ = λ + ρ(a − 1)
in a, clipped to the signs that its sense allows. μ is also the next multiplier. The term is convex
in q, and so in W, as long as ρ ≥ λ.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Real
from beamdsl._program.program import Misfit
from beamdsl._runtime.blas import dcopy
from beamdsl._runtime.compiled import inner
from beamdsl._solvers.native.lanes import keep_loop_plain
from beamdsl._solvers.native.misfit import evaluate

# Added to each bound's power, so that a lower bound has a finite slope at W = 0.
LEAST_POWER = 1e-15


class Lagrangian(NamedTuple):
    """The columns are this many `samples`, then the penalty's, then the bounds'.

    Bound k covers those from `starts[k]` to `starts[k + 1]`, and its μ lies from `lowest[k]` to
    `highest[k]`. The objective is lowered by tilt·mean(z).
    """

    misfit: Misfit
    samples: int
    tilt: float
    starts: NDArray[np.int64]
    lowest: Real
    highest: Real
    multipliers: Real
    stiffness: float


class Reading(NamedTuple):
    """The Lagrangian at one point."""

    powers: Real  # Of each column.
    slopes: Real  # By each column's power.
    totals: Real  # Each bound's q.
    estimates: Real  # Each bound's μ.
    merit: float
    objective: float  # Without the misfit's constant.
    mean_power: float


@inner
def sum_by_bound(starts: NDArray[np.int64], values: Real) -> Real:
    sums = np.empty(starts.size - 1)
    if starts[-1] - starts[0] == sums.size:
        dcopy((sums.size, values[starts[0] :], 1, sums, 1))
    else:
        for k in range(sums.size):
            total = 0.0
            for n in range(starts[k], starts[k + 1]):
                keep_loop_plain()
                total += values[n]
            sums[k] = total
    return sums


@inner
def spread_by_bound(starts: NDArray[np.int64], values: Real, result: Real) -> None:
    """Give each bound's value to each of its columns."""
    if starts[-1] - starts[0] == values.size:
        dcopy((values.size, values, 1, result[starts[0] :], 1))
    else:
        k = 0
        for n in range(starts[0], result.size):
            k += n == starts[k + 1]
            result[n] = values[k]


@inner
def read(terms: Lagrangian, powers: Real) -> Reading:
    _, _, tilt, starts, lowest, highest, multipliers, stiffness = terms
    slopes, first = np.empty(powers.size), starts[0]
    fit, cost, mean = evaluate(terms.misfit, powers[:first], terms.samples, tilt, slopes[:first])
    totals = sum_by_bound(starts, powers)
    estimates, bound_slopes, rise = np.empty(totals.size), np.empty(totals.size), 0.0
    for k in range(totals.size):
        amplitude = math.sqrt(abs(totals[k]) + LEAST_POWER)
        estimate = multipliers[k] + stiffness * (amplitude - 1)
        estimate = estimate if (lowest[k] < estimate) & (estimate < highest[k]) else 0.0
        estimates[k], bound_slopes[k] = estimate, estimate / (2 * amplitude)
        rise += (estimate - multipliers[k]) * (estimate + multipliers[k])
    spread_by_bound(starts, bound_slopes, slopes)
    merit = fit + cost - tilt * mean + rise / (2 * stiffness)
    return Reading(powers, slopes, totals, estimates, merit, fit + cost, mean)


@inner
def restoring_slopes(terms: Lagrangian, curvatures: Real, excess: Real) -> tuple[Real, float]:
    """How the slopes change if the powers rise by `excess`, and the second-order cost of that.

    `curvatures` are the second derivatives by the bounds' powers.
    """
    slopes, count = np.empty(excess.size), terms.samples
    dcopy((slopes.size, 0.0, 0, slopes, 1))
    centred = Misfit(terms.misfit.spread, terms.misfit.level, 0.0, 0.0)
    cost = evaluate(centred, excess[:count], count, 0.0, slopes[:count])[0]
    totals = sum_by_bound(terms.starts, excess)
    for k in range(totals.size):
        cost += 0.5 * curvatures[k] * totals[k] * totals[k]
        totals[k] *= curvatures[k]
    spread_by_bound(terms.starts, totals, slopes)
    return slopes, cost
