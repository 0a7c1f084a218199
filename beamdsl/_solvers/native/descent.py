"""Preconditioned L-BFGS on the factor V, with an exact line search."""

from typing import NamedTuple

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._compiled import inner
from beamdsl._program.program import Misfit
from beamdsl._solvers.native.dense import solve
from beamdsl._solvers.native.misfit import evaluate, exact_step
from beamdsl._solvers.native.products import beamform, correlate

_MEMORY = 20


class Task(NamedTuple):
    """A conditioned program. Only the leading `free` coordinates of V may move."""

    columns: Real
    count: int
    free: int
    misfit: Misfit


@inner
def _inner_product(first: Real, second: Real) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@inner
def _add(target: Real, scale: float, vector: Real) -> None:
    for i in range(target.size):
        target[i] += scale * vector[i]


@inner
def _flat(matrix: Complex) -> Real:
    return matrix.reshape(matrix.size).view(np.float64)


@inner
def _quasi_newton(
    gradient: Real, scaled: Real, history: Real, newest: int, direction: Real
) -> None:
    """The two-loop recursion. `history` is a ring of (step, gradient change, scaled change)."""
    for i in range(direction.size):
        direction[i] = -scaled[i]
    known = min(newest, _MEMORY)
    if known == 0:
        return
    remainder = gradient.copy()
    shares, curvatures = np.empty(known), np.empty(known)
    for age in range(known):
        pair = history[(newest - 1 - age) % _MEMORY]
        curvatures[age] = _inner_product(pair[0], pair[1])
        shares[age] = _inner_product(pair[0], remainder) / curvatures[age]
        _add(remainder, -shares[age], pair[1])
        _add(direction, shares[age], pair[2])
    pair = history[(newest - 1) % _MEMORY]
    _add(direction, curvatures[0] / _inner_product(pair[1], pair[2]) - 1, direction)
    for age in range(known - 1, -1, -1):
        pair = history[(newest - 1 - age) % _MEMORY]
        share = shares[age] + _inner_product(pair[1], direction) / curvatures[age]
        _add(direction, -share, pair[0])


@inner
def move(
    task: Task,
    factor: Complex,
    direction: Complex,
    outputs: Real,
    powers: Real,
    slopes: Real,
    scratch: Real,
) -> float:
    """Take the best step along `direction`, and bring the outputs and their powers along."""
    beamform(direction, task.columns, scratch)
    linear, square = np.zeros(powers.size), np.zeros(powers.size)
    for k in range(0, outputs.shape[0], 2):
        for n in range(powers.size):
            real, imag = scratch[k, n], scratch[k + 1, n]
            linear[n] += 2 * (outputs[k, n] * real + outputs[k + 1, n] * imag)
            square[n] += real * real + imag * imag
    step = exact_step(task.misfit, task.count, slopes, linear, square)
    if step > 0:
        _add(_flat(factor), step, _flat(direction))
        _add(outputs.reshape(outputs.size), step, scratch.reshape(scratch.size))
        for n in range(powers.size):
            powers[n] += step * (linear[n] + step * square[n])
    return step


@inner
def descend(
    task: Task,
    factor: Complex,
    triangles: Complex,
    outputs: Real,
    powers: Real,
    slopes: Real,
    tilt: float,
    steps: int,
    small_enough: float,
) -> tuple[int, float]:
    """Take up to `steps` steps. Gives how many, and the last gradient's preconditioned norm²."""
    scratch = np.empty(outputs.shape)
    gradient, scaled = np.empty_like(factor), np.empty_like(factor)
    direction = np.empty_like(factor)
    flat_gradient, flat_scaled, flat_direction = _flat(gradient), _flat(scaled), _flat(direction)
    history = np.empty((min(steps, _MEMORY), 3, flat_gradient.size))
    decrement = 0.0
    for taken in range(steps):
        correlate(outputs, slopes, task.columns, scratch, gradient)
        for i in range(flat_gradient.size):
            flat_scaled[i] = flat_gradient[i]
        for k in range(factor.shape[0]):
            solve(triangles[k], task.free, scaled[k])
        decrement = _inner_product(flat_gradient, flat_scaled)
        if not decrement > small_enough:
            return taken, decrement
        if taken:
            pair = history[(taken - 1) % _MEMORY]
            _add(pair[1], 1.0, flat_gradient)
            _add(pair[2], 1.0, flat_scaled)
        _quasi_newton(flat_gradient, flat_scaled, history, taken, flat_direction)
        step = move(task, factor, direction, outputs, powers, slopes, scratch)
        if step == 0:
            return taken, 0.0
        evaluate(task.misfit, powers, task.count, tilt, slopes)
        pair = history[taken % _MEMORY]
        for i in range(flat_direction.size):
            pair[0, i] = step * flat_direction[i]
            pair[1, i], pair[2, i] = -flat_gradient[i], -flat_scaled[i]
    return steps, decrement
