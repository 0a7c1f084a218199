"""W's leading eigenvector. For a thin factor, LAPACK would cost as much as five descent steps."""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._runtime.blas import ADJOINT, PLAIN, dcopy, ddot, dscal, zgemm
from beamdsl._runtime.compiled import kernel

# Once the other eigenvalues hold this share, the square leaves them only rounding error.
_SETTLED = 1e-8
_MOST_SQUARINGS = 60  # Enough to part any two eigenvalues that differ in double precision.


@kernel
def leading_mixture(factor: Complex) -> Complex:
    """The unit u for which factor·u is longest, by squaring factorᴴ·factor again and again."""
    sensors, rank = factor.shape
    work = np.empty((2, rank, rank), np.complex128)
    gram, square = work[0], work[1]
    zgemm((PLAIN, ADJOINT, rank, rank, sensors, 1 + 0j, factor, rank, factor, rank, 0j, gram, rank))
    trace = ddot((rank, gram, 2 * rank + 2, 1.0, 0))
    if not trace > 0:
        gram[0, 0], trace = 1, 1.0
    for _ in range(_MOST_SQUARINGS):
        dscal((2 * gram.size, 1 / trace, gram, 1))
        zgemm((PLAIN, PLAIN, rank, rank, rank, 1 + 0j, gram, rank, gram, rank, 0j, square, rank))
        dcopy((2 * gram.size, square, 1, gram, 1))
        trace = ddot((rank, gram, 2 * rank + 2, 1.0, 0))
        if trace > 1 - _SETTLED:
            break
    best = 0
    for k in range(rank):
        best = k if gram[k, k].real > gram[best, best].real else best
    # BLAS counts by columns, so a row here is the conjugate of the eigenvector.
    mixture = gram[best]
    dscal((2 * rank, 1 / math.sqrt(ddot((2 * rank, mixture, 1, mixture, 1))), mixture, 1))
    for k in range(rank):
        mixture[k] = mixture[k].conjugate()
    return mixture
