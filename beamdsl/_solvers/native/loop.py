"""The compiled solver: rounds of descent, each with a fresh rank and preconditioner, to a proof."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._compiled import inner, kernel
from beamdsl._program.program import NEGLIGIBLE_SHARE, Misfit
from beamdsl._solvers.native.dense import add_outer, cholesky, multiply, shifted_cholesky
from beamdsl._solvers.native.descent import Task, descend
from beamdsl._solvers.native.misfit import conjugate, evaluate
from beamdsl._solvers.native.products import beamform, change_basis, weighted_gram
from beamdsl._solvers.native.rank import grow, keep_living, orthogonalise


@inner
def _outputs(task: Task, factor: Complex, offsets: Real, powers: Real) -> Real:
    outputs = np.empty((2 * factor.shape[0], powers.size))
    beamform(factor, task.columns, outputs)
    for n in range(powers.size):
        powers[n] = 0.0
    for n in range(offsets.size):
        powers[n] = offsets[n]
    for k in range(0, outputs.shape[0], 2):
        for n in range(powers.size):
            powers[n] += outputs[k, n] * outputs[k, n] + outputs[k + 1, n] * outputs[k + 1, n]
    return outputs


@inner
def _dual_point(
    task: Task, slopes: Real, lift: float, shrink: float, dual: Real, triangle: Complex
) -> tuple[float, Complex]:
    """The lower bound that y = (slopes + lift/N)/(1 + shrink) proves, or NaN; and its matrix S."""
    for n in range(slopes.size):
        dual[n] = 1.0
    for n in range(task.count):
        dual[n] = (slopes[n] + lift / task.count) / (1 + shrink)
    matrix = weighted_gram(task.columns, dual, np.int64(0))
    anchor_cost = cholesky(matrix, 0.0, matrix, 0.0, task.free, triangle)
    return anchor_cost - conjugate(task.misfit, dual, task.count), matrix


@kernel
def minimise(
    samples: Complex,
    penalty: Complex,
    basis_rows: Complex,
    weight: float,
    terms: tuple[float, float, float, float],
    anchors: int,
    factor: Complex,
    offsets: Real,
    tolerance: float,
    floor: float,
    max_steps: int,
    K: Real,
) -> tuple[Complex, Real, float, float, float, int]:
    """Minimise misfit(z + offsets) + penalty from the start `factor`, in the conditioned basis.

    Gives V, the best dual point y found, the bound that it proves, the objective, mean(z) and the
    number of steps.
    """
    size, count = basis_rows.shape[0], samples.shape[1]
    length = count + penalty.shape[1]
    columns = np.empty((2 * size, length))
    change_basis(basis_rows, samples, columns, np.int64(0))
    change_basis(basis_rows, penalty, columns, count)
    misfit = Misfit(terms[0], terms[1], terms[2], terms[3])
    task = Task(columns, count, size - anchors, misfit)
    powers, slopes, dual = np.empty(length), np.empty(length), np.zeros(length)
    best_dual, best_bound = np.zeros(length), 0.0
    outputs = _outputs(task, factor, offsets, powers)
    fit, cost, mean = evaluate(misfit, powers, count, 0.0, slopes)
    mean_offset = 0.0
    for n in range(offsets.size):
        mean_offset += offsets[n] / count

    # √(2·spread)·R, from weight·R + FFᴴ = I.
    curvature = weighted_gram(columns, slopes, count)
    unit = math.sqrt(2 * misfit.spread)
    for i in range(size):
        for j in range(size):
            curvature[i, j] = ((i == j) - curvature[i, j]) * (unit / weight if weight else 0.0)
    if anchors:  # The anchor is not normalised, so its own entry needs the samples.
        total = 0.0
        for n in range(count):
            total += columns[-2, n] ** 2 + columns[-1, n] ** 2
        curvature[-1, -1] = unit * total / count

    triangle = np.empty((size, size), np.complex128)
    image = np.empty(size, np.complex128)
    steps, rounds, settled, tilt, strictness, thrift = 0, 0, False, 0.0, 1.0, 0.35
    shift = 1.0 if factor.shape[0] == 0 else K[11]
    while True:
        power = max(mean - mean_offset, 1e-300)
        scale = max(
            fit + cost + misfit.constant,
            floor,
            NEGLIGIBLE_SHARE * misfit.spread * max(power, misfit.target) ** 2,
        )
        slack = thrift * tolerance * scale
        if fit + cost - best_bound <= tolerance * scale:
            break
        lift = min(slack / power, 0.3 * math.sqrt(slack * misfit.level)) if misfit.level else tilt
        shrink = min(slack / cost, 0.3 * math.sqrt(tolerance)) if cost > 0 else 0.0
        bound, matrix = _dual_point(task, slopes, lift, shrink, dual, triangle)
        for n in range(offsets.size):
            bound += dual[n] * offsets[n]
        if bound > best_bound:
            best_bound, best_dual, dual = bound, dual, best_dual
        if fit + cost - best_bound <= tolerance * scale or steps >= max_steps:
            break
        if settled:
            strictness *= 0.2
            thrift *= 1.0 if math.isnan(bound) else 0.7

        room = 0
        if math.isnan(bound):
            room = int(K[0]) if factor.shape[0] == anchors else 1 + factor.shape[0] // 4
        orthogonalise(factor, anchors)
        factor, rank = keep_living(factor, anchors, matrix, curvature, room)
        shift = max(shift, slack / max(weight * power + cost, slack))
        if room and rank < size:
            outside = matrix.copy()
            for k in range(anchors, rank):
                multiply(curvature, factor[k], image)
                add_outer(outside, K[12], image)
            shift = shifted_cholesky(outside, 0.0, outside, shift, task.free, triangle)
            sweeps = int(K[1]) + (20 if settled else 0)
            rank = grow(factor, anchors, rank, task.free, matrix, curvature, triangle, sweeps, rounds)
        factor = factor[:rank]

        if misfit.level == 0 and misfit.spread > 0 and length - count < size:
            tilt = slack / power
        outputs = _outputs(task, factor, offsets, powers)
        evaluate(misfit, powers, count, tilt, slopes)
        triangles = np.empty((rank, size, size), np.complex128)
        for k in range(rank):
            stiffness = K[2] * multiply(curvature, factor[k], image)
            if k >= anchors:
                add_outer(matrix, K[12], image)
            shifted_cholesky(matrix, stiffness, curvature, K[3] * shift, task.free, triangles[k])

        limit = min(int(K[4] + K[5] * rounds + K[8] * rounds * rounds), int(K[9]), max_steps - steps)
        enough = strictness * K[6] * slack * slack / (misfit.spread * power * power + scale)
        taken, decrement = 0, 0.0
        if rank:
            taken, decrement = descend(
                task, factor, triangles, outputs, powers, slopes, tilt, limit, enough
            )
        settled = taken < limit
        steps += max(taken, 1)
        rounds += 1
        fit, cost, mean = evaluate(misfit, powers, count, tilt, slopes)
        if not fit + cost < math.inf:
            break
        if K[10]:
            print(steps, factor.shape[0], fit, cost, shift, decrement, enough, bound)
        shift *= K[7]
    return factor, best_dual, best_bound, fit + cost, mean - mean_offset, steps + int(K[13]) * rounds
