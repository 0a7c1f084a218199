"""Every pass over the data, as products of real matrices.

`columns` is (2d, L): the N samples and then the penalty's columns, with the real and imaginary
parts of each coordinate in neighbouring rows. A `factor` is (r, d), a row for each column of V.
BLAS counts by columns, so it sees each of these matrices transposed.
"""

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._compiled import inner, plain_int
from beamdsl._solvers.native.blas import PLAIN, TRANSPOSED, dgemm

_BLOCK = 256


@inner
def beamform(factor: Complex, columns: Real, width: int, outputs: Real, offset: int) -> None:
    """outputs[:, offset:] ← Re vᴴx and Im vᴴx for each v in turn, on the first `width` columns."""
    rank, size = factor.shape
    real = np.empty((2 * rank, 2 * size))
    for k in range(rank):
        for i in range(size):
            value = factor[k, i]
            real[2 * k, 2 * i], real[2 * k, 2 * i + 1] = value.real, value.imag
            real[2 * k + 1, 2 * i], real[2 * k + 1, 2 * i + 1] = -value.imag, value.real
    dgemm((
        PLAIN, PLAIN, width, 2 * rank, 2 * size,
        1.0, columns, columns.shape[1], real, 2 * size,
        0.0, outputs[:, offset:], outputs.shape[1],
    ))  # fmt: skip


@inner
def _change_basis(basis_rows: Complex, source: Complex, columns: Real, offset: int) -> None:
    """columns[:, offset:] ← Tᴴ·source, a block at a time to save memory."""
    sensors, count = source.shape
    block = np.empty((2 * sensors, _BLOCK + 8))  # A power of two would crowd the cache.
    for start in range(0, count, _BLOCK):
        width = min(_BLOCK, count - start)
        for p in range(sensors):
            row = source[p, start:]
            for n in range(width):
                block[2 * p, n], block[2 * p + 1, n] = row[n].real, row[n].imag
        beamform(basis_rows, block, width, columns, offset + start)


@inner
def columns_in_basis(basis_rows: Complex, samples: Complex, penalty: Complex) -> Real:
    """The `columns`, with at least one of zeros after them so that every row starts aligned."""
    used = samples.shape[1] + penalty.shape[1]
    columns = np.empty((2 * len(basis_rows), used + 8 - used % 8))
    for i in range(len(columns)):
        for n in range(used, columns.shape[1]):
            columns[i, n] = 0.0
    _change_basis(basis_rows, samples, columns, plain_int(0))
    _change_basis(basis_rows, penalty, columns, samples.shape[1])
    return columns


@inner
def correlate(outputs: Real, weights: Real, columns: Real, scratch: Real, result: Complex) -> None:
    """result ← Σ weightₙ·xₙ·conj(outputₙ), which is S·V and half the gradient."""
    (rank, size), length = result.shape, columns.shape[1]
    for k in range(2 * rank):
        for n in range(length):
            scratch[k, n] = weights[n] * outputs[k, n]
    parts = np.empty((2 * rank, 2 * size))
    dgemm((
        TRANSPOSED, PLAIN, 2 * size, 2 * rank, length,
        1.0, columns, length, scratch, length,
        0.0, parts, 2 * size,
    ))  # fmt: skip
    for k in range(rank):
        for i in range(size):
            result[k, i] = complex(
                parts[2 * k, 2 * i] + parts[2 * k + 1, 2 * i + 1],
                parts[2 * k, 2 * i + 1] - parts[2 * k + 1, 2 * i],
            )


@inner
def weighted_gram(columns: Real, weights: Real, first: int, gram: Complex) -> None:
    """gram ← S = Σ weightₙ·xₙxₙᴴ, over the columns from `first` on.

    Half the usual work gives Re S + Im S, whose symmetric and skew parts are the two halves of S.
    """
    size, length = gram.shape[0], columns.shape[1]
    both, mixed = np.empty((size, size)), np.empty((size, _BLOCK + 8))
    kept = 0.0
    for start in range(first, length, _BLOCK):
        width, weight = min(_BLOCK, length - start), weights[start:]
        for part in range(2):
            sign = 1.0 - 2 * part
            for i in range(size):
                real, imag = columns[2 * i, start:], columns[2 * i + 1, start:]
                for n in range(width):
                    mixed[i, n] = weight[n] * (imag[n] + sign * real[n])
            dgemm((
                TRANSPOSED, PLAIN, size, size, width,
                0.5, columns[part, start:], 2 * length, mixed, _BLOCK + 8,
                kept, both, size,
            ))  # fmt: skip
            kept = 1.0
    for i in range(size):
        for j in range(size):
            gram[i, j] = complex(both[i, j] + both[j, i], both[i, j] - both[j, i])
