"""The quick way to a conditioned basis. It is compiled, as Python would cost more than its sums.

BLAS counts by columns, so it sees each matrix transposed, and a Hermitian one conjugated.
"""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._runtime.blas import (
    ADJOINT,
    LEFT,
    PLAIN,
    RIGHT,
    UPPER,
    dcopy,
    ddot,
    zgemm,
    zhemm,
    zherk,
    zpotrf,
    ztrsm,
)
from beamdsl._runtime.compiled import kernel


@kernel
def whiten(lower: Complex, weight: float, penalty: Complex, anchors: int, basis: Complex) -> float:
    """Make basisᴴ(weight·R + FFᴴ)basis = I in place, apart from an anchor's length.

    `lower` has R in its lower triangle. Gives a bound on that metric's condition number within the
    basis, which must start orthonormal but for the anchor.
    """
    (sensors, size), count = basis.shape, penalty.shape[1]
    work, failed = np.empty((3, sensors, sensors), np.complex128), np.empty(1, np.int64)
    metric, half, triangle = work[0], work[1], work[2]
    dcopy((2 * lower.size, lower, 1, metric, 1))
    zherk((UPPER, ADJOINT, sensors, count, 1.0, penalty, count or 1, weight, metric, sensors))
    trace = ddot((sensors, metric, 2 * sensors + 2, 1.0, 0))
    zhemm((RIGHT, UPPER, size, sensors, 1 + 0j, metric, sensors, basis, size, 0j, half, size))
    zgemm(
        (
            PLAIN,
            ADJOINT,
            size,
            size,
            sensors,
            1 + 0j,
            half,
            size,
            basis,
            size,
            0j,
            triangle,
            sensors,
        )
    )
    failed[0] = 0
    zpotrf((UPPER, size, triangle, sensors, failed))
    if failed[0]:
        return math.inf
    if anchors:
        triangle[size - 1, size - 1] = 1
    ztrsm((LEFT, UPPER, ADJOINT, PLAIN, size, sensors, 1 + 0j, triangle, sensors, basis, size))
    inverse_trace = 0.0
    for p in range(sensors):
        inverse_trace += ddot((2 * (size - anchors), basis[p], 1, basis[p], 1))
    return trace * inverse_trace
