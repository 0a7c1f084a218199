"""The Lagrangian's Hessian in V, halved, and the Newton step that it gives.

The unknowns are the real and imaginary parts of the leading `free` coordinates of each column of
V in turn. The Hessian is S for each column, plus a Gauss–Newton part that is never indefinite.
"""

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._runtime.blas import PLAIN, TRANSPOSED, UPPER, daxpy, dcopy, ddot, dpotrf, dtrsv
from beamdsl._runtime.compiled import inner, spliced
from beamdsl._solvers.native.bounded.lagrangian import (
    LEAST_POWER,
    Lagrangian,
    Reading,
    spread_by_bound,
)
from beamdsl._solvers.native.bounded.products import add_curvatures, correlate

_SHIFT_GROWTH = 20.0  # More than a step lets it decay, so that one retry usually succeeds.
_LARGEST_SHIFT = 1e200  # Only a Hessian that has overflowed needs more.


@spliced
def samples_part(terms: Lagrangian, columns: Complex, outputs: Complex, free: int) -> Real:
    """The misfit's Gauss–Newton part: one term for each sample, and one for their mean."""
    (spread, level, _, _), count, unknowns = terms.misfit, terms.samples, 2 * len(outputs) * free
    hessian, curvatures = np.empty((unknowns, unknowns)), np.empty(count)
    dcopy((unknowns * unknowns, 0.0, 0, hessian, 1))
    runs = np.empty(count + 1, np.int64)
    for n in range(count + 1):
        runs[n] = n
    dcopy((count, 2 * spread / count, 0, curvatures, 1))
    add_curvatures(hessian, columns, outputs, runs, curvatures)
    runs[1], curvatures[0] = count, 2 * (level - spread) / (count * count)
    add_curvatures(hessian, columns, outputs, runs, curvatures[:1])
    return hessian


@spliced
def bound_curvatures(terms: Lagrangian, reading: Reading, foreseen: Real) -> Real:
    """The second derivative by each bound's power, if its columns had the slopes `foreseen`.

    Those slopes are first brought into line with the bounds that are active now.
    """
    _, _, _, starts, lowest, highest, _, stiffness = terms
    totals, estimates = reading.totals, reading.estimates
    curvatures, slopes = np.empty(totals.size), np.empty(totals.size)
    for k in range(curvatures.size):
        curvatures[k], slopes[k] = 0.0, 0.0
        if estimates[k] != 0 or lowest[k] == -highest[k]:
            slope = max(foreseen[starts[k]], lowest[k])
            slopes[k] = min(min(slope, highest[k]), stiffness / 2)
            power = abs(totals[k]) + LEAST_POWER
            curvatures[k] = (stiffness - 2 * slopes[k]) / (4 * power)
    spread_by_bound(starts, slopes, foreseen)
    return curvatures


@inner
def _add_map(hessian: Real, row: int, column: int, value: complex, sign: float) -> None:
    """Add the real form of d → value·d, or of d → value·conj(d) if `sign` is −1."""
    hessian[2 * row, 2 * column] += value.real
    hessian[2 * row, 2 * column + 1] -= sign * value.imag
    hessian[2 * row + 1, 2 * column] += value.imag
    hessian[2 * row + 1, 2 * column + 1] += sign * value.real


@spliced
def add_blocks(hessian: Real, gram: Complex, factor: Complex, anchors: int) -> None:
    """Add S for each column, and resist moves that only turn the columns into one another.

    Such a move D leaves VVᴴ as it is, and makes VᴴD skew. So add the squares of VᴴD − DᴴV, with
    a weight that outdoes S.
    """
    rank, free, weight = len(factor), factor.shape[1] - anchors, 1.0
    for i in range(free):
        weight += 2 * abs(gram[i, i].real)
        for a in range(rank):
            for j in range(i + 1):
                _add_map(hessian, a * free + i, a * free + j, gram[i, j].conjugate(), 1.0)
    for a in range(anchors, rank):
        for b in range(anchors, rank):
            one, other = factor[a], factor[b]
            total = ddot((2 * free, one, 1, one, 1)) + ddot((2 * free, other, 1, other, 1))
            for i in range(free if total > 0 else 0):
                row, scaled = a * free + i, other[i] * (weight / total)
                for j in range(free):
                    _add_map(hessian, row, a * free + j, scaled * other[j].conjugate(), 1.0)
                    _add_map(hessian, row, b * free + j, -scaled * one[j], -1.0)


@spliced
def factorised(hessian: Real, shift: float) -> tuple[Real, float]:
    """The Cholesky factor of hessian + shift·I, and that shift, raised until there is one."""
    size, failed = len(hessian), np.empty(1, np.int64)
    triangle = np.empty((size, size))
    while shift < _LARGEST_SHIFT:
        dcopy((size * size, hessian, 1, triangle, 1))
        daxpy((size, 1.0, shift, 0, triangle, size + 1))
        failed[0] = 0
        dpotrf((UPPER, size, triangle, size, failed))
        if not failed[0]:
            break
        shift *= _SHIFT_GROWTH
    return triangle, shift


@inner
def newton_step(
    triangle: Real, columns: Complex, first: int, outputs: Complex, slopes: Real
) -> tuple[Complex, float]:
    """The step that answers these slopes, and the Newton decrement gᵀH⁻¹g.

    The bounds' columns start at `first`.
    """
    unknowns, rank, size = len(triangle), len(outputs), columns.shape[1]
    step = correlate(columns, first, outputs, slopes, unknowns // (2 * rank))
    dtrsv((UPPER, TRANSPOSED, PLAIN, unknowns, triangle, unknowns, step, 1))
    decrement = 2 * ddot((unknowns, step, 1, step, 1))
    dtrsv((UPPER, PLAIN, PLAIN, unknowns, triangle, unknowns, step, 1))
    direction = np.empty((rank, size), np.complex128)
    dcopy((2 * rank * size, 0.0, 0, direction, 1))
    for k in range(rank):
        daxpy((unknowns // rank, -1.0, step[k], 1, direction[k], 1))
    return direction, decrement
