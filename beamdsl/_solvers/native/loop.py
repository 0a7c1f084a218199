"""The compiled solver: rounds of descent, each with a fresh rank and preconditioner, to a proof."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._program.program import Misfit
from beamdsl._runtime.blas import add_outer, assign, dcopy, ddot, multiply
from beamdsl._runtime.compiled import kernel, plain_int, spliced
from beamdsl._solvers.native.dense import cholesky, shifted_cholesky
from beamdsl._solvers.native.descent import descend
from beamdsl._solvers.native.misfit import SECOND_ORDER, conjugate
from beamdsl._solvers.native.products import tiles_in_basis, weighted_gram
from beamdsl._solvers.native.rank import TURNING, renew

# These set only the speed, never what counts as proven.
_STIFFNESS = 1.5  # Between the Hessian's 2 along a column's own phase and 1 across it.
_ROUND_STEPS = np.array([4, 6, *range(18, 61, 2)])  # Short at first, while the rank settles.
_FIRST_THRIFT = 0.35  # The share of the allowed gap that the lift may cost, and the shrinking too.
_THRIFT_DECAY, _TIGHTENING = 0.7, 0.2  # When a descent ends early but nothing is proven.
_SWEEPS, _CAREFUL_SWEEPS = 3, 24  # Of inverse iteration, for a new column.
# Of the preconditioners' diagonal, in a basis where the curvature is about 1. A warm start's S is
# already near to definite, and a cold one's gets nearer each round.
_WARM_SHIFT, _SHIFT_DECAY = 1e-6, 0.1
_SMALL_PENALTY = 1e-3  # Of the objective. Shrinking y then gives S too little room.
_TINY = 1e-300  # Keeps a division by the power finite at W = 0.


@spliced
def _find_curvature(
    tiles: Real, count: int, free: int, weight: float, unit: float, weights: Real, result: Complex
) -> None:
    """result ← unit·R, from `weights` that are 0 for the samples and 1 for the penalty.

    Since weight·R + FFᴴ = I, that needs no pass over the samples.
    """
    number, _, width = tiles.shape
    weighted_gram(tiles, weights, min(count // width, number - 1), result)
    scale = unit / weight if weight else 0.0
    assign(result, -scale, result)
    for i in range(free):
        result[i, i] += scale
    if free < len(result):  # Only the anchor, which is not normalised, does.
        total = 0.0
        for row in range(2 * number):
            values, used = tiles[row // 2, 2 * free + row % 2], count - row // 2 * width
            total += ddot((min(used, width), values, 1, values, 1))
        result[-1, -1] = unit * total / count


@spliced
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
    free, mean_offset = size - anchors, ddot((offsets.size, offsets, 1, 1 / count, 0))
    slopes, dual, best_dual = np.empty(length), np.empty(length), np.empty(count)
    dcopy((count, 0.0, 0, best_dual, 1))
    dcopy((length, 1.0, 0, dual, 1))
    dcopy((count, best_dual, 1, dual, 1))
    triangles = np.empty((3, size, size), np.complex128)
    curvature, matrix, triangle = triangles[0], triangles[1], triangles[2]
    _find_curvature(tiles, count, free, weight, math.sqrt(2 * misfit.spread), dual, curvature)
    level_is_free = misfit.level == 0 and misfit.spread > 0

    steps, rounds, limit = 0, 0, plain_int(0)
    best_bound, tilt, small_enough, strictness, thrift = 0.0, 0.0, 0.0, 1.0, _FIRST_THRIFT
    shift = _WARM_SHIFT if len(factor) else 1.0
    while True:
        taken, fit, cost, mean = descend(
            tiles, count, free, misfit, offsets, tilt,
            triangles, limit, small_enough, factor, slopes,
        )  # fmt: skip
        steps += taken if taken else limit > 0
        objective, power = fit + cost, max(mean - mean_offset, _TINY)
        scale = max(objective + misfit.constant, floor)
        allowed = tolerance * scale
        if not allowed < objective - best_bound < math.inf:
            break

        # Lift and shrink the slopes into a dual point, at a cost of `slack` each.
        slack, lift, shrink = thrift * allowed, tilt, 0.0
        if misfit.level:
            lift = min(slack / power, SECOND_ORDER * math.sqrt(slack * misfit.level))
        if cost > 0:
            shrink = min(slack / cost, SECOND_ORDER * math.sqrt(tolerance))
        for n in range(count):
            dual[n] = (slopes[n] + lift / count) / (1 + shrink)
        weighted_gram(tiles, dual, plain_int(0), matrix)
        bound = cholesky(matrix, 0.0, matrix, 0.0, free, triangle) - conjugate(misfit, dual, count)
        bound += ddot((offsets.size, dual, 1, offsets, 1))
        if bound > best_bound:
            best_bound = bound
            dcopy((count, dual, 1, best_dual, 1))
        if objective - best_bound <= allowed or steps >= max_steps:
            break

        sweeps = _SWEEPS if math.isnan(bound) else 0
        if taken < limit:  # The descent thought itself done, so ask more of everything.
            strictness, sweeps = _TIGHTENING * strictness, _CAREFUL_SWEEPS if sweeps else 0
            thrift *= 1.0 if sweeps else _THRIFT_DECAY
        shift = max(shift, slack / max(weight * power + cost, slack))
        factor, shift = renew(factor, anchors, matrix, curvature, shift, sweeps, 1.0 * rounds)
        triangles = _preconditioners(factor, anchors, matrix, curvature, shift)
        # With a free level, y must sum to 0 and cannot be lifted afterwards. Unless the penalty
        # gives S some room, descend on the objective less tilt·mean(z), which leaves that room.
        cramped = penalty.shape[1] < size or cost < _SMALL_PENALTY * scale
        tilt = slack / power if level_is_free and cramped else 0.0
        limit = min(_ROUND_STEPS[min(rounds, len(_ROUND_STEPS) - 1)], max_steps - steps)
        small_enough = strictness * slack * slack / (misfit.spread * power * power + scale)
        rounds, shift = rounds + 1, _SHIFT_DECAY * shift
    return factor, best_dual, best_bound, objective, power, steps
