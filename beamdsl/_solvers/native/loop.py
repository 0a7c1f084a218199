"""The compiled solver: rounds of descent, each with a fresh rank and preconditioner, to a proof."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._compiled import inner, kernel
from beamdsl._program.program import NEGLIGIBLE_SHARE, Misfit
from beamdsl._solvers.native.dense import cholesky, dot
from beamdsl._solvers.native.descent import Task, descend
from beamdsl._solvers.native.misfit import conjugate, evaluate
from beamdsl._solvers.native.products import beamform, change_basis, weighted_gram
from beamdsl._solvers.native.rank import orthogonalise, quadratic_form, renew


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

    # √(2·spread)·R, from weight·R + FFᴴ = I.
    curvature = weighted_gram(columns, slopes, count)
    unit = math.sqrt(2 * misfit.spread)
    for i in range(size):
        for j in range(size):
            curvature[i, j] = ((i == j) - curvature[i, j]) * (unit / weight if weight else 0.0)

    triangle = np.empty((size, size), np.complex128)
    steps, rounds, settled, tilt, shift, strictness = 0, 0, False, 0.0, 0.3, 1.0
    while True:
        scale = max(
            fit + cost + misfit.constant,
            floor,
            NEGLIGIBLE_SHARE * misfit.spread * max(mean, misfit.target) ** 2,
        )
        slack = 0.35 * tolerance * scale
        if fit + cost - best_bound <= tolerance * scale:
            break
        lift = slack / mean if misfit.level > 0 and mean > slack else tilt
        shrink = min(slack / cost, 0.3 * math.sqrt(tolerance)) if cost > 0 else 0.0
        bound, matrix = _dual_point(task, slopes, lift, shrink, dual, triangle)
        if bound > best_bound:
            best_bound, best_dual, dual = bound, dual, best_dual
        if fit + cost - best_bound <= tolerance * scale or steps >= max_steps:
            break
        if settled:
            strictness *= 0.2

        wanted = 0
        if math.isnan(bound):
            shift = max(shift, 1e-300)
            while math.isnan(cholesky(matrix, 0.0, matrix, shift, task.free, triangle)):
                shift *= 3
                if not shift < 1e300:
                    return factor, best_dual, best_bound, math.nan, mean, steps
            wanted = int(K[0]) if factor.shape[0] == anchors else 1 + factor.shape[0] // 4
        else:
            shift = min(shift, slack / max(weight * mean + cost, slack))
        orthogonalise(factor, anchors)
        sweeps = int(K[1]) + (20 if settled else 0)
        factor = renew(
            factor, anchors, task.free, matrix, curvature, triangle, wanted, sweeps, rounds
        )

        if misfit.level == 0 and mean > 0 and misfit.spread > 0:
            tilt = slack / mean
        outputs = _outputs(task, factor, offsets, powers)
        evaluate(misfit, powers, count, tilt, slopes)
        triangles = np.empty((factor.shape[0], size, size), np.complex128)
        extent = 0.0
        for k in range(factor.shape[0]):
            power = 0.0
            for n in range(count):
                power += outputs[2 * k, n] ** 2 + outputs[2 * k + 1, n] ** 2
            extent += power / count
            stiffness, margin = K[2] * unit * power / count, K[3] * shift
            while math.isnan(
                cholesky(matrix, stiffness, curvature, margin, task.free, triangles[k])
            ):
                margin = 10 * margin + 1e-300
                if not margin < 1e300:
                    return factor, best_dual, best_bound, math.nan, mean, steps

        limit = min(
            int(K[4] + K[5] * rounds + K[8] * rounds * rounds), int(K[9]), max_steps - steps
        )
        enough = strictness * K[6] * slack * slack / (misfit.spread * extent * extent + scale)
        taken, decrement = 0, 0.0
        if factor.shape[0]:
            taken, decrement = descend(
                task, factor, triangles, outputs, powers, slopes, tilt, limit, enough
            )
        settled = taken < limit
        steps += max(taken, 1)
        rounds += 1
        fit, cost, mean = evaluate(misfit, powers, count, tilt, slopes)
        if K[10]:
            print(steps, factor.shape[0], fit, cost, shift, decrement, enough, bound)
        shift *= K[7]
    return factor, best_dual, best_bound, fit + cost, mean, steps + 100000 * rounds
