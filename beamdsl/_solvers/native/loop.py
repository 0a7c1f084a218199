"""The compiled solver: rounds of descent, each with a fresh rank and preconditioner, to a proof."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._program.program import Misfit
from beamdsl._runtime.compiled import inner, kernel, plain_int
from beamdsl._solvers.native.blas import assign, multiply
from beamdsl._solvers.native.dense import add_outer, cholesky, shifted_cholesky
from beamdsl._solvers.native.descent import descend
from beamdsl._solvers.native.misfit import conjugate, evaluate
from beamdsl._solvers.native.products import tiles_in_basis, weighted_gram
from beamdsl._solvers.native.rank import TURNING, renew

_STIFFNESS = 1.5
_LONGEST_ROUND = 60


@inner
def _find_curvature(
    tiles: Real, count: int, free: int, weight: float, unit: float, ones: Real, result: Complex
) -> None:
    """result ← unit·R. Since weight·R + FFᴴ = I, that needs no pass over the samples."""
    weighted_gram(tiles, ones, count, result)
    scale = unit / weight if weight else 0.0
    assign(result, -scale, result)
    for i in range(free):
        result[i, i] += scale
    if free < len(result):  # Only the anchor, which is not normalised, does.
        total = 0.0
        for n in range(count):
            t, column = divmod(n, tiles.shape[2])
            real, imag = tiles[t, -2, column], tiles[t, -1, column]
            total += real * real + imag * imag
        result[-1, -1] = unit * total / count


@inner
def _preconditioners(
    factor: Complex, anchors: int, matrix: Complex, curvature: Complex, shift: float
) -> Complex:
    """For each row of V, its block of the Hessian as Gaussian samples would give it, factored."""
    rank, size = factor.shape
    triangles = np.empty((rank + 1, size, size), np.complex128)
    image = triangles[rank, 0]
    for k in range(rank):
        stiffness = _STIFFNESS * multiply(curvature, factor[k], image)
        if k >= anchors:
            add_outer(matrix, TURNING, image)
        shifted_cholesky(matrix, stiffness, curvature, shift, size - anchors, triangles[k])
    return triangles


@kernel
def minimise(
    samples: Complex,
    penalty: Complex,
    basis_rows: Complex,
    weight: float,
    terms: tuple[float, ...],
    anchors: int,
    factor: Complex,
    offsets: Real,
    tolerance: float,
    floor: float,
    max_steps: int,
) -> tuple[Complex, Real, float, float, float, int]:
    """Minimise misfit(z + offsets) + penalty, from the start `factor`, in a conditioned basis.

    Gives V, the best dual point y, the bound that y proves, the objective, mean(z) and the steps.
    """
    misfit = Misfit(terms[0], terms[1], terms[2], terms[3])
    tiles = tiles_in_basis(basis_rows, samples, penalty)
    size, count, length = len(basis_rows), samples.shape[1], len(tiles) * tiles.shape[2]
    free = size - anchors
    powers, slopes = np.empty(length), np.empty(length)
    dual, best_dual = np.empty(length), np.empty(length)
    mean_offset = 0.0
    for n in range(length):
        dual[n], best_dual[n] = 1.0, 0.0
        mean_offset += offsets[n] / count if n < offsets.size else 0.0
    triangles = np.empty((3, size, size), np.complex128)
    curvature, matrix, triangle = triangles[0], triangles[1], triangles[2]
    _find_curvature(tiles, count, free, weight, math.sqrt(2 * misfit.spread), dual, curvature)
    level_is_free = misfit.level == 0 and misfit.spread > 0

    steps, rounds, limit = 0, 0, plain_int(0)
    best_bound, tilt, small_enough, strictness, thrift = 0.0, 0.0, 0.0, 1.0, 0.35
    shift = 1e-6 if len(factor) else 1.0
    while True:
        taken = descend(
            tiles, count, free, misfit, offsets, tilt,
            triangles, limit, small_enough, factor, powers, slopes,
        )  # fmt: skip
        steps += max(taken, min(limit, 1))
        fit, cost, mean = evaluate(misfit, powers, count, tilt, slopes)
        objective, power = fit + cost, max(mean - mean_offset, 1e-300)
        scale = max(objective + misfit.constant, floor)
        allowed = tolerance * scale
        if not allowed < objective - best_bound < math.inf:
            break

        # Lift and shrink the slopes into a dual point, at a cost of `slack` each.
        slack = thrift * allowed
        lift = min(slack / power, 0.3 * math.sqrt(slack * misfit.level)) if misfit.level else tilt
        shrink = min(slack / cost, 0.3 * math.sqrt(tolerance)) if cost > 0 else 0.0
        for n in range(length):
            dual[n] = (slopes[n] + lift / count) / (1 + shrink) if n < count else 1.0
        weighted_gram(tiles, dual, plain_int(0), matrix)
        bound = cholesky(matrix, 0.0, matrix, 0.0, free, triangle) - conjugate(misfit, dual, count)
        for n in range(offsets.size):
            bound += dual[n] * offsets[n]
        if bound > best_bound:
            best_bound, best_dual, dual = bound, dual, best_dual
        if objective - best_bound <= allowed or steps >= max_steps:
            break

        sweeps = 3 if math.isnan(bound) else 0
        if taken < limit:  # The descent thought itself done, so ask more of everything.
            strictness, sweeps = 0.2 * strictness, 8 * sweeps
            thrift *= 1.0 if sweeps else 0.7
        shift = max(shift, slack / max(weight * power + cost, slack))
        factor, shift = renew(factor, anchors, matrix, curvature, shift, sweeps, 1.0 * rounds)
        triangles = _preconditioners(factor, anchors, matrix, curvature, shift)
        # With a free level, y must sum to 0 and cannot be lifted afterwards. Unless the penalty
        # gives S some room, descend on the objective less tilt·mean(z), which leaves that room.
        cramped = penalty.shape[1] < size or cost < 1e-3 * scale
        tilt = slack / power if level_is_free and cramped else 0.0
        limit = min(min(4 + rounds * (10 + rounds) // 5, _LONGEST_ROUND), max_steps - steps)
        small_enough = strictness * slack * slack / (misfit.spread * power * power + scale)
        rounds, shift = rounds + 1, 0.1 * shift
    return factor, best_dual, best_bound, objective, power, steps
