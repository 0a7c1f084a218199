"""How far to go along a Newton direction D, and how to bend it along a curved valley."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._runtime.blas import daxpy, dcopy
from beamdsl._runtime.compiled import spliced
from beamdsl._solvers.native.bounded.hessian import newton_step
from beamdsl._solvers.native.bounded.lagrangian import (
    LEAST_POWER,
    Lagrangian,
    Reading,
    read,
    restoring_slopes,
    sum_by_bound,
)
from beamdsl._solvers.native.bounded.products import beamform, products
from beamdsl._solvers.native.misfit import MOST_TRIALS, next_trial, quartic

# A relative rise in the merit that rounding cannot explain.
_REAL_RISE = 1e-9
_SHORTEST_STEP = 1e-12  # A shorter one changes V by little more than rounding error.
_CORRECTIONS = 3  # Each makes the path right to one more power of the step.


@spliced
def _stationary_step(terms: Lagrangian, reading: Reading, linear: Real, square: Real) -> float:
    """A t that makes the merit least, at least locally, along powers + t·linear + t²·square."""
    slopes, totals = reading.slopes[: terms.starts[0]], reading.totals
    first, second, third, fourth = quartic(terms.misfit, terms.samples, slopes, linear, square)
    _, _, _, starts, lowest, highest, multipliers, stiffness = terms
    rates, bends = sum_by_bound(starts, linear), sum_by_bound(starts, square)
    low, high, step = 0.0, math.inf, 1.0
    for _ in range(MOST_TRIALS):
        slope = first + step * (2 * second + step * (3 * third + step * 4 * fourth))
        curvature = 2 * second + step * (6 * third + step * 12 * fourth)
        for k in range(totals.size):
            power = totals[k] + step * (rates[k] + step * bends[k])
            if power < 1 and multipliers[k] == lowest[k]:
                continue  # Most of a mask is slack.
            amplitude = math.sqrt(abs(power) + LEAST_POWER)
            estimate = multipliers[k] + stiffness * (amplitude - 1)
            if lowest[k] < estimate < highest[k]:
                rate = (rates[k] + 2 * step * bends[k]) / (2 * amplitude)
                slope += estimate * rate
                curvature += stiffness * rate * rate
                curvature += estimate * (bends[k] - rate * rate) / amplitude
        low, high, step, done = next_trial(low, high, step, slope, curvature)
        if done:
            return step
    return low


@spliced
def straight_step(
    terms: Lagrangian, reading: Reading, linear: Real, square: Real, size: float
) -> tuple[float, Reading]:
    """The step, and the reading there. The objective is about `size`."""
    step, powers = 2 * _stationary_step(terms, reading, linear, square), np.empty(linear.size)
    earlier, highest = reading.powers, reading.merit + _REAL_RISE * (abs(reading.merit) + size)
    while True:  # Beyond a lower bound's hollow, a local minimum may lie above the start.
        step *= 0.5
        for n in range(powers.size):
            powers[n] = earlier[n] + step * (linear[n] + step * square[n])
        reached = read(terms, powers)
        if not (reached.merit > highest and step > _SHORTEST_STEP):
            return step, reached


@spliced
def bent_step(
    terms: Lagrangian,
    curvatures: Real,
    triangle: Real,
    columns: Complex,
    outputs: Complex,
    changes: Complex,
    step: float,
) -> tuple[Complex, Complex]:
    """A second-order correction E, and the outputs at V + step·D + E.

    The powers are quadratic in V, so a straight step climbs the walls of any stiff term. E brings
    them back to the values that Newton's linear model foresaw.
    """
    moved = np.empty(outputs.shape, np.complex128)
    dcopy((2 * moved.size, 0.0, 0, moved, 1))
    daxpy((2 * moved.size, step, changes, 1, moved, 1))
    for _ in range(_CORRECTIONS):
        slopes = restoring_slopes(terms, curvatures, products(moved, moved, 1.0))[0]
        correction = newton_step(triangle, columns, terms.starts[0], outputs, slopes)[0]
        moved = beamform(columns, correction)
        daxpy((2 * moved.size, step, changes, 1, moved, 1))
    daxpy((2 * moved.size, 1.0, outputs, 1, moved, 1))
    return correction, moved
