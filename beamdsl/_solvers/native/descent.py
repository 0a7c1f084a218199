"""Preconditioned L-BFGS on the factor V, with an exact line search."""

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._program.program import Misfit
from beamdsl._runtime.compiled import inner, plain_int
from beamdsl._solvers.native.blas import add, assign, inner_product
from beamdsl._solvers.native.dense import solve
from beamdsl._solvers.native.misfit import evaluate, exact_step
from beamdsl._solvers.native.products import beamform, correlate

_MEMORY = 20


@inner
def _quasi_newton(
    history: Complex, taken: int, gradient: Complex, scaled: Complex, direction: Complex
) -> None:
    """The two-loop recursion, given the gradient and its preconditioned (`scaled`) form.

    `history` is a ring of threes: a step, the gradient's change over it, and the scaled change.
    """
    assign(direction, -1.0, scaled)
    known = min(taken, _MEMORY)
    shares = np.empty((known, 2))
    remainder = history[-1]
    assign(remainder, 1.0, gradient)
    for age in range(known):
        at = 3 * ((taken - 1 - age) % _MEMORY)
        curvature = inner_product(history[at], history[at + 1])
        share = inner_product(history[at], remainder) / curvature
        shares[age, 0], shares[age, 1] = share, curvature
        add(remainder, -share, history[at + 1])
        add(direction, share, history[at + 2])
    if known:
        at = 3 * ((taken - 1) % _MEMORY)
        assign(direction, shares[0, 1] / inner_product(history[at + 1], history[at + 2]), direction)
    for age in range(known - 1, -1, -1):
        at = 3 * ((taken - 1 - age) % _MEMORY)
        share = shares[age, 0] + inner_product(history[at + 1], direction) / shares[age, 1]
        add(direction, -share, history[at])


@inner
def descend(
    tiles: Real,
    count: int,
    free: int,
    misfit: Misfit,
    offsets: Real,
    tilt: float,
    triangles: Complex,
    steps: int,
    small_enough: float,
    factor: Complex,
    powers: Real,
    slopes: Real,
) -> int:
    """Improve `factor` for `steps` steps, or until its gradient is small; give the steps taken.

    Only the leading `free` coordinates move. `triangles` factor each row's preconditioner.
    `powers` is left holding each column's z (plus its offset).
    """
    (rank, size), length = factor.shape, powers.size
    outputs, changes = np.empty((2 * rank, length)), np.empty((2 * rank, length))
    beamform(factor, tiles, outputs)
    for n in range(length):
        powers[n] = offsets[n] if n < offsets.size else 0.0
    for k in range(2 * rank):
        for n in range(length):
            powers[n] += outputs[k, n] * outputs[k, n]

    history = np.empty((3 * min(steps, _MEMORY) + 1, rank, size), np.complex128)
    vectors = np.empty((3, rank, size), np.complex128)
    gradient, scaled, direction = vectors[0], vectors[1], vectors[2]
    linear, square = np.empty(length), np.empty(length)
    at = 0
    for taken in range(steps):
        evaluate(misfit, powers, count, tilt, slopes)
        correlate(outputs, slopes, tiles, gradient)
        assign(scaled, 1.0, gradient)
        for k in range(rank):
            solve(triangles[k], free, scaled[k])
        if not inner_product(gradient, scaled) > small_enough:
            return taken
        if taken:
            add(history[at + 1], 1.0, gradient)
            add(history[at + 2], 1.0, scaled)
        _quasi_newton(history, plain_int(taken), gradient, scaled, direction)

        # Along the direction, each z is z + t·linear + t²·square.
        beamform(direction, tiles, changes)
        for n in range(length):
            linear[n], square[n] = 0.0, 0.0
        for k in range(0, 2 * rank, 2):
            for n in range(length):
                real, imag = changes[k, n], changes[k + 1, n]
                linear[n] += 2 * (outputs[k, n] * real + outputs[k + 1, n] * imag)
                square[n] += real * real + imag * imag
        step = exact_step(misfit, count, slopes, linear, square)
        if step == 0:
            return taken
        add(factor, step, direction)
        add(outputs, step, changes)
        for n in range(length):
            powers[n] += step * (linear[n] + step * square[n])

        at = 3 * (taken % _MEMORY)
        assign(history[at], step, direction)
        assign(history[at + 1], -1.0, gradient)
        assign(history[at + 2], -1.0, scaled)
    return steps
