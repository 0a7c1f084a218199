"""Preconditioned L-BFGS on the factor V, with an exact line search."""

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._program.program import Misfit
from beamdsl._runtime.blas import daxpy, dcopy
from beamdsl._runtime.compiled import inner, plain_int, spliced
from beamdsl._solvers.native.dense import solve
from beamdsl._solvers.native.lanes import LANES, filled, fused, load, store, total
from beamdsl._solvers.native.misfit import evaluate, exact_step
from beamdsl._solvers.native.products import beamform, correlate, empty_tiles, products

_MEMORY = 20  # The steps that L-BFGS remembers: all of an ordinary round.
# The slots of `vectors`, each shaped like V and then padded with zeros. After these comes a ring of
# threes: a step, the gradient's change over it, and the preconditioned (scaled) change.
_NONE, _GRADIENT, _SCALED, _DIRECTION, _REMAINDER, _RING = map(plain_int, range(-1, 5))


@inner
def _dot(vectors: Complex, length: int, first: int, second: int) -> float:
    """Of two slots, over their `length` doubles."""
    stride, sums = vectors.strides[0] // 8, filled(0.0)
    for n in range(0, length, LANES):
        sums = fused(load(vectors, first * stride + n), load(vectors, second * stride + n), sums)
    return total(sums)


@inner
def _combine(
    vectors: Complex, length: int, target: int, scale: float, source: int, added: int
) -> None:
    """Slot `target` ← scale·source, plus the slot `added` unless that is `_NONE`."""
    stride = vectors.strides[0] // 8
    for n in range(0, length, LANES):
        base = load(vectors, added * stride + n) if added >= 0 else filled(0.0)
        value = fused(filled(scale), load(vectors, source * stride + n), base)
        store(vectors, target * stride + n, value)


@spliced
def _quasi_newton(vectors: Complex, length: int, taken: int, shares: Real) -> None:
    """The direction, by the two-loop recursion."""
    known, scale = min(taken, _MEMORY), 1.0
    _combine(vectors, length, _DIRECTION, -1.0, _SCALED, _NONE)
    _combine(vectors, length, _REMAINDER, 1.0, _GRADIENT, _NONE)
    for age in range(known):
        at = _RING + 3 * ((taken - 1 - age) % _MEMORY)
        if not age:
            shares[at + 1] = _dot(vectors, length, at, at + 1)
            scale = shares[at + 1] / _dot(vectors, length, at + 1, at + 2)
        shares[at] = _dot(vectors, length, at, _REMAINDER) / shares[at + 1]
        _combine(vectors, length, _REMAINDER, -shares[at], at + 1, _REMAINDER)
        _combine(vectors, length, _DIRECTION, shares[at], at + 2, _DIRECTION)
    _combine(vectors, length, _DIRECTION, scale, _DIRECTION, _NONE)
    for age in range(known - 1, -1, -1):
        at = _RING + 3 * ((taken - 1 - age) % _MEMORY)
        share = shares[at] + _dot(vectors, length, at + 1, _DIRECTION) / shares[at + 1]
        _combine(vectors, length, _DIRECTION, -share, at, _DIRECTION)


@spliced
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
    slopes: Real,
) -> tuple[int, float, float, float]:
    """Improve `factor` for `steps` steps, or until its gradient is small.

    Only the leading `free` coordinates move. `triangles` factor each row's preconditioner.
    Gives the steps taken, and what `evaluate` gives at the end, where it leaves `slopes`.
    """
    (rank, size), shape = factor.shape, (len(tiles), 2 * len(factor), tiles.shape[2])
    outputs, changes = empty_tiles(*shape), empty_tiles(*shape)
    powers, linear, square = np.empty(slopes.size), np.empty(slopes.size), np.empty(slopes.size)
    beamform(factor, tiles, outputs)
    products(outputs, outputs, 1.0, powers)
    daxpy((offsets.size, 1.0, offsets, 1, powers, 1))

    slots, length = _RING + 3 * min(steps, _MEMORY), 2 * factor.size
    vectors = np.empty((slots, rank + 1 + LANES // (2 * size), size), np.complex128)
    dcopy((vectors.strides[0] // 8, 0.0, 0, vectors, 1))
    gradient, scaled, direction = vectors[0, :rank], vectors[1, :rank], vectors[2, :rank]
    shares, taken, at = np.empty(slots), plain_int(0), _RING
    while True:
        fit, cost, mean = evaluate(misfit, powers, count, tilt, slopes)
        if taken == steps:
            break
        correlate(outputs, slopes, tiles, plain_int(0), taken < 0, gradient)
        _combine(vectors, length, _SCALED, 1.0, _GRADIENT, _NONE)
        solve(triangles, free, scaled)
        if not _dot(vectors, length, _GRADIENT, _SCALED) > small_enough:
            break
        for part in range(2 if taken else 0):
            _combine(vectors, length, at + 1 + part, 1.0, _GRADIENT + part, at + 1 + part)
        _quasi_newton(vectors, length, taken, shares)

        # Along the direction, each z is z + t·linear + t²·square.
        beamform(direction, tiles, changes)
        products(outputs, changes, 2.0, linear)
        products(changes, changes, 1.0, square)
        step = exact_step(misfit, count, slopes, linear, square)
        if step == 0:
            break
        daxpy((length, step, direction, 1, factor, 1))
        daxpy((outputs.size, step, changes, 1, outputs, 1))
        for n in range(0, powers.size, LANES):
            rate = fused(filled(step), load(square, n), load(linear, n))
            store(powers, n, fused(filled(step), rate, load(powers, n)))

        at, taken = _RING + 3 * (taken % _MEMORY), taken + 1
        _combine(vectors, length, at, step, _DIRECTION, _NONE)
        for part in range(2):
            _combine(vectors, length, at + 1 + part, -1.0, _GRADIENT + part, _NONE)
    return taken, fit, cost, mean
