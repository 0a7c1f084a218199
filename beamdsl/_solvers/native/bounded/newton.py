"""The compiled loop: rounds of semismooth Newton steps, each ended by new multipliers."""

import math

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex, Real
from beamdsl._program.program import Misfit
from beamdsl._runtime.blas import UPPER, daxpy, dcopy, ddot, zpotrf
from beamdsl._runtime.compiled import kernel, plain_int, spliced
from beamdsl._solvers.native.bounded.hessian import (
    add_blocks,
    bound_curvatures,
    factorised,
    newton_step,
    samples_part,
)
from beamdsl._solvers.native.bounded.lagrangian import Lagrangian, Reading, read, restoring_slopes
from beamdsl._solvers.native.bounded.line_search import bent_step, straight_step
from beamdsl._solvers.native.bounded.products import add_curvatures, beamform, products, with_gram

# Why `advance` returned. It is SETTLED at a point that meets the bounds and is stationary. A round
# that ends otherwise goes on to the next, unless the rank needs attention (ROUND_OVER), or the
# bounds' terms dwarf the objective, as they do when no W meets them (STRAINED).
RUNNING, SETTLED, ROUND_OVER, STRAINED, OUT_OF_STEPS = range(5)

# These set only the speed, never what counts as proven.
_ROUND_ACCURACY = 0.3  # Of a round's minimum, beside the change in its multipliers (Rockafellar).
_STIFFENING = 10.0  # After each round, unless the multipliers' change fell to the next share.
_QUICK_FALL = 1e-3
_STRAIN = 10.0  # The multipliers' worth over the objective, from which a certificate is sought.
_SHIFT_DECAY, _LEAST_SHIFT = 0.1, 1e-14  # Levenberg's damping fades, down to rounding error.
_DAMPED_SHARE = 0.1  # If the shift makes up this much of the decrement, that may be far too low,
_DAMPED_DOUBT = 100.0  # and counts this many times over.
_CURVED_SHARE = 0.02  # Of the decrement: a step whose own square cost this much is worth bending.
_SHORT_STEP, _WORTHY_REACH, _BACKTRACKING = 0.5, 1.5, 0.4  # If it is short, and can be longer.
_REACH_GROWTH = 3.0  # A bent step first tries this many times the last one's length.
_STALE_DRIFT = 0.1  # The samples' Hessian is kept until the outputs have moved by this share,
_DRIFT_PER_STEP = 0.01  # or for ten steps.


@spliced
def _residuals(terms: Lagrangian, reading: Reading) -> tuple[float, float, float, float]:
    """‖μ − λ‖²/ρ, the largest |μ|, the worst miss of a limit, and Σ|slope·(q − 1)|."""
    change, largest, miss, pressure = 0.0, 0.0, 0.0, 0.0
    # Within a loop, Numba would count references at each use of a tuple's array.
    _, _, _, starts, lowest, highest, multipliers, stiffness = terms
    slopes, totals, estimates = reading.slopes, reading.totals, reading.estimates
    for k in range(totals.size):
        estimate, excess = estimates[k], totals[k] - 1
        if estimate == 0 and multipliers[k] == 0 and not lowest[k] < excess < highest[k]:
            continue
        change += (estimate - multipliers[k]) * (estimate - multipliers[k])
        largest = max(largest, abs(estimate))
        pressure += abs(slopes[starts[k]] * excess)
        if lowest[k] < excess < highest[k]:
            miss = max(miss, abs(excess))
    return change / stiffness, largest, miss, pressure


@kernel
def advance(
    columns: Complex,
    misfit_terms: tuple[float, ...],
    count: int,
    tilt: float,
    starts: NDArray[np.int64],
    lowest: Real,
    highest: Real,
    multipliers: Real,
    stiffness: float,
    factor: Complex,
    anchors: int,
    shift: float,
    floor: float,
    accuracy: float,
    small_gain: float,
    new_round: bool,
    holds_rank: bool,
    max_steps: int,
) -> tuple[int, int, float, float, float, float, float, Real, Real, Complex]:
    """Improve `factor` and `multipliers` in place. The arguments begin as a `Lagrangian`'s do.

    `accuracy` and `small_gain` are relative to the objective, or to `floor` if that is more. If
    it `holds_rank`, a V that is only the anchor's column goes on even though S is indefinite. Gives
    the reason for returning, the steps taken, the stiffness, the shift, and then a `Point`.
    """
    misfit = Misfit(misfit_terms[0], misfit_terms[1], misfit_terms[2], misfit_terms[3])
    terms = Lagrangian(misfit, count, tilt, starts, lowest, highest, multipliers, stiffness)
    (length, size), first, zero = columns.shape, starts[0], plain_int(0)
    outputs, failed = beamform(columns, factor), np.empty(1, np.int64)
    reading = read(terms, products(outputs, outputs, 1.0))
    # The slopes that go into the Hessian. After a curved step the true ones are mostly its error.
    foreseen = np.empty(length)
    dcopy((length, reading.slopes, 1, foreseen, 1))
    kept_gram, kept_hessian = factor, np.empty((0, 0))
    steps, drift, reach, last_change = 0, math.inf, 1.0, 0.0
    gain = 0.0 if new_round else math.inf
    while True:
        scale = max(reading.objective + misfit.constant, floor)
        change, largest, miss, pressure = _residuals(terms, reading)
        is_accurate = miss <= accuracy and pressure <= accuracy * scale
        round_is_over = not gain > max(_ROUND_ACCURACY * change, small_gain * scale)
        reason = OUT_OF_STEPS if steps >= max_steps else RUNNING
        if round_is_over and steps:
            gram = with_gram(kept_gram, columns, reading.slopes, first, length)
            failed[0] = 0
            zpotrf((UPPER, size - anchors, gram, size, failed))
            if is_accurate:
                reason = SETTLED
            elif not pressure < _STRAIN * scale:
                reason = STRAINED
            elif reason != RUNNING or len(factor) > anchors or (failed[0] and not holds_rank):
                reason = ROUND_OVER
        if reason != RUNNING:
            break
        if round_is_over:
            dcopy((multipliers.size, reading.estimates, 1, multipliers, 1))
            if change > _QUICK_FALL * last_change and not is_accurate:
                stiffness *= _STIFFENING
            stiffness, last_change = max(stiffness, 2 * largest), change
            terms = Lagrangian(misfit, count, tilt, starts, lowest, highest, multipliers, stiffness)
            reading = read(terms, reading.powers)

        if drift > _STALE_DRIFT:
            kept_gram = with_gram(kept_gram, columns, foreseen, zero, first)
            kept_hessian, drift = samples_part(terms, columns, outputs, size - anchors), 0.0
        curvatures = bound_curvatures(terms, reading, foreseen)
        hessian = np.empty(kept_hessian.shape)
        dcopy((hessian.size, kept_hessian, 1, hessian, 1))
        add_curvatures(hessian, columns, outputs, starts, curvatures)
        add_blocks(hessian, with_gram(kept_gram, columns, foreseen, first, length), factor, anchors)
        triangle, shift = factorised(hessian, max(_SHIFT_DECAY * shift, _LEAST_SHIFT))
        direction, decrement = newton_step(triangle, columns, first, outputs, reading.slopes)
        damping = 2 * shift * ddot((2 * direction.size, direction, 1, direction, 1))

        changes = beamform(columns, direction)
        linear, square = products(outputs, changes, 2.0), products(changes, changes, 1.0)
        step, reached = straight_step(terms, reading, linear, square, scale)
        climb = restoring_slopes(terms, curvatures, square)[1] * step * step * step
        is_curved = climb > _CURVED_SHARE * decrement
        is_bent, reach = False, min(1.0, _REACH_GROWTH * max(reach, 2 * step))
        while is_curved and step < _SHORT_STEP and reach > _WORTHY_REACH * step and not is_bent:
            bend, bent = bent_step(terms, curvatures, triangle, columns, outputs, changes, reach)
            tried = read(terms, products(bent, bent, 1.0))
            is_bent = tried.merit < reached.merit
            if is_bent:
                step, outputs = reach, bent
                daxpy((2 * factor.size, 1.0, bend, 1, factor, 1))
            else:
                reach *= _BACKTRACKING
        daxpy((2 * factor.size, step, direction, 1, factor, 1))
        daxpy((2 * outputs.size, 0.0 if is_bent else step, changes, 1, outputs, 1))

        earlier, reading = reading, read(terms, products(outputs, outputs, 1.0))
        dcopy((length, earlier.slopes if is_curved else reading.slopes, 1, foreseen, 1))
        if is_curved:
            foretold = restoring_slopes(terms, curvatures, linear)[0]
            daxpy((length, min(step, 1.0), foretold, 1, foreseen, 1))
        steps, gain = steps + 1, max(step, 1.0) * decrement if step else 0.0
        is_damped = damping > _DAMPED_SHARE * decrement
        if is_damped and gain > small_gain * scale:
            gain *= _DAMPED_DOUBT
        moved = ddot((count, square, 1, 1.0, 0)) / (count * reading.mean_power)
        drift += _DRIFT_PER_STEP + (step * math.sqrt(moved) if moved > 0 else 0.0)
        if len(factor) > anchors or is_damped or is_bent:
            drift = math.inf
    return (
        reason, steps, stiffness, shift, reading.objective, miss, change,
        reading.powers, reading.slopes, with_gram(kept_gram, columns, reading.slopes, zero, length),
    )  # fmt: skip
