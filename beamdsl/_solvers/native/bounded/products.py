"""Every pass over the columns.

`columns` has a row for each sample, each column of the penalty and each column of a bound.
`factor` has a row for each column v of V, and `outputs` holds xᴴv for each v and each column x.
BLAS counts by columns, so its upper triangles are lower ones here, and conjugated.
"""

import math

import numpy as np
from numpy.typing import NDArray

from beamdsl._checks import Complex, Real
from beamdsl._runtime.blas import ADJOINT, PLAIN, UPPER, dcopy, dsyrk, zaxpy, zgemv, zherk
from beamdsl._runtime.compiled import inner

# Rows are gathered in batches of this many, which stay in the cache until BLAS has read them.
_BATCH = 128


@inner
def beamform(columns: Complex, factor: Complex) -> Complex:
    count, size = columns.shape
    outputs = np.empty((len(factor), count), np.complex128)
    for k in range(len(factor)):
        zgemv((ADJOINT, size, count, 1 + 0j, columns, size, factor[k], 1, 0j, outputs[k], 1))
    return outputs


@inner
def products(first: Complex, second: Complex, scale: float) -> Real:
    """scale·Re Σ conj(first)·second for two sets of outputs, summed over V's columns."""
    result = np.empty(first.shape[1])
    dcopy((result.size, 0.0, 0, result, 1))
    for k in range(len(first)):
        for n in range(result.size):
            one, other = first[k, n], second[k, n]
            result[n] += scale * (one.real * other.real + one.imag * other.imag)
    return result


@inner
def correlate(columns: Complex, first: int, outputs: Complex, slopes: Real, free: int) -> Complex:
    """The leading `free` coordinates of S·V, half the gradient, where S = Σ slope·xxᴴ.

    From `first` on the columns are the bounds', most of which are slack and have no slope.
    """
    (count, size), rank = columns.shape, len(outputs)
    result, weighted = np.empty((rank, free), np.complex128), np.empty((1, first), np.complex128)
    for k in range(rank):
        for n in range(first):
            value = outputs[k, n]
            weighted[0, n] = complex(slopes[n] * value.real, slopes[n] * value.imag)
        zgemv((PLAIN, free, first, 1 + 0j, columns, size, weighted, 1, 0j, result[k], 1))
        for n in range(first, count):
            if slopes[n] != 0:
                zaxpy((free, slopes[n] * outputs[k, n], columns[n], 1, result[k], 1))
    return result


@inner
def with_gram(earlier: Complex, columns: Complex, slopes: Real, first: int, last: int) -> Complex:
    """`earlier`, unless `first` is 0, plus Σ slope·xxᴴ over the columns from `first` to `last`."""
    size = columns.shape[1]
    gram, batch = np.empty((size, size), np.complex128), np.empty((_BATCH, size), np.complex128)
    dcopy((2 * size * size, 0.0, 0, gram, 1))
    dcopy((2 * size * size if first else 0, earlier, 1, gram, 1))
    for side in range(2):
        sign, filled = 1.0 - 2 * side, 0
        for n in range(first, last):
            if sign * slopes[n] > 0:
                root = math.sqrt(sign * slopes[n])
                for i in range(size):
                    value = columns[n, i]
                    batch[filled, i] = complex(root * value.real, root * value.imag)
                filled += 1
            if filled == _BATCH or (filled and n == last - 1):
                zherk((UPPER, PLAIN, size, filled, sign, batch, size, 1.0, gram, size))
                filled = 0
    return gram


@inner
def add_curvatures(
    hessian: Real, columns: Complex, outputs: Complex, starts: NDArray[np.int64], curvatures: Real
) -> None:
    """hessian += Σ 2·curvature·uuᵀ, where u is half the gradient of a run of columns' power.

    Run k is from `starts[k]` to `starts[k + 1]`. The curvatures share one sign.
    """
    unknowns, filled, sign = len(hessian), 0, 1.0
    free, batch = unknowns // (2 * len(outputs)), np.empty((_BATCH, unknowns // 2), np.complex128)
    for run in range(curvatures.size):
        if curvatures[run] != 0:
            root, sign = math.sqrt(2 * abs(curvatures[run])), math.copysign(1.0, curvatures[run])
            for k in range(len(outputs)):
                row = batch[filled, k * free :]
                for i in range(free):
                    row[i] = 0
                for n in range(starts[run], starts[run + 1]):
                    value = complex(root * outputs[k, n].real, root * outputs[k, n].imag)
                    for i in range(free):
                        row[i] += value * columns[n, i]
            filled += 1
        if filled == _BATCH or (filled and run == curvatures.size - 1):
            dsyrk((UPPER, PLAIN, unknowns, filled, sign, batch, unknowns, 1.0, hessian, unknowns))
            filled = 0
