"""The objective as a function of the output powers z: its slopes, its dual, its line search."""

import math

from beamdsl._checks import Real
from beamdsl._program.program import Misfit
from beamdsl._runtime.compiled import inner, spliced

_STEP_ACCURACY = 1e-4  # Of Newton's last correction, which leaves about its square.
_GROWTH = 4.0  # Of a trial step that has no bracket yet. Newton's may be this squared.
MOST_TRIALS = 200  # Enough to grow or halve a step by 60 orders of magnitude.
# Moving y by δ also costs about δ² in the conjugate. At this many times the square root of what
# may be spent, that is under a tenth of it.
SECOND_ORDER = 0.3


@spliced
def evaluate(
    misfit: Misfit, powers: Real, count: int, tilt: float, slopes: Real
) -> tuple[float, float, float]:
    """The misfit, the penalty and mean(z). slopes ← the derivative by each z, less tilt/N."""
    mean = 0.0
    for n in range(count):
        mean += powers[n]
    mean /= count
    drift = 0.0  # The mean's rounding error. Left in, it would tilt a free level's dual point.
    for n in range(count):
        slopes[n] = powers[n] - mean
    # A loop that also stores is vectorised only if its arrays lie far apart, so sum on its own.
    for n in range(count):
        drift += slopes[n] / count
    excess = mean - misfit.target
    gain, common = 2 * misfit.spread / count, (2 * misfit.level * excess - tilt) / count
    squares = 0.0
    for n in range(count):
        deviation = slopes[n] - drift
        squares += deviation * deviation
        slopes[n] = gain * deviation + common
    penalty = 0.0
    for n in range(count, powers.size):
        penalty += powers[n]
    for n in range(count, powers.size):
        slopes[n] = 1.0
    return misfit.spread * squares / count + misfit.level * excess * excess, penalty, mean


@spliced
def conjugate(misfit: Misfit, dual: Real, count: int) -> float:
    """The misfit's convex conjugate at y. If the level is free, y must sum to 0."""
    total = 0.0
    for n in range(count):
        total += dual[n]
    squares = 0.0
    for n in range(count):
        squares += (dual[n] - total / count) * (dual[n] - total / count)
    value = 0.0
    if misfit.spread > 0:
        value += count * squares / (4 * misfit.spread)
    if misfit.level > 0:
        value += total * (misfit.target + total / (4 * misfit.level))
    return value


@spliced
def quartic(
    misfit: Misfit, count: int, slopes: Real, linear: Real, square: Real
) -> tuple[float, float, float, float]:
    """The objective's coefficients of t to t⁴, along z + t·linear + t²·square."""
    first, second = 0.0, 0.0
    for n in range(slopes.size):
        first += slopes[n] * linear[n]
        second += slopes[n] * square[n]
    sum_l, sum_s, sum_ll, sum_ls, sum_ss = 0.0, 0.0, 0.0, 0.0, 0.0
    for n in range(count):
        sum_l += linear[n]
        sum_s += square[n]
        sum_ll += linear[n] * linear[n]
        sum_ls += linear[n] * square[n]
        sum_ss += square[n] * square[n]
    each, mean = misfit.spread / count, (misfit.spread - misfit.level) / (count * count)
    second += each * sum_ll - mean * sum_l * sum_l
    third = 2 * (each * sum_ls - mean * sum_l * sum_s)
    return first, second, third, each * sum_ss - mean * sum_s * sum_s


@inner
def next_trial(
    low: float, high: float, step: float, slope: float, curvature: float
) -> tuple[float, float, float, bool]:
    """One turn of Newton's method on a line's slope, kept within the bracket (low, high).

    Gives the new bracket, the next step to try, and whether that is near enough.
    """
    low, high = (step, high) if slope < 0 else (low, step)
    newton = step - slope / curvature
    if curvature > 0 and abs(newton - step) < _STEP_ACCURACY * step:
        return low, high, newton, True
    if curvature > 0 and low < newton < high and newton < _GROWTH * _GROWTH * step:
        return low, high, newton, False
    return low, high, _GROWTH * step if high == math.inf else 0.5 * (low + high), False


@spliced
def exact_step(misfit: Misfit, count: int, slopes: Real, linear: Real, square: Real) -> float:
    """The step t that minimises the objective along z + t·linear + t²·square."""
    first, second, third, fourth = quartic(misfit, count, slopes, linear, square)
    if first > 0 or (first == 0 and second >= 0):
        return 0.0
    low, high, step = 0.0, math.inf, 1.0
    for _ in range(MOST_TRIALS):
        slope = first + step * (2 * second + step * (3 * third + step * 4 * fourth))
        curvature = 2 * second + step * (6 * third + step * 12 * fourth)
        low, high, step, done = next_trial(low, high, step, slope, curvature)
        if done:
            return step
    return 0.0
