"""Every pass over the data, as products of real matrices.

`columns` is (2d, N + K): N samples and then K penalty columns, with the real and imaginary parts
of each coordinate in neighbouring rows. A `factor` is (r, d), one row for each column of V.
"""

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._compiled import inner

_BLOCK = 256


@inner
def _as_real(vectors: Complex) -> Real:
    """(2r, 2d): applied to `columns`, its rows give Re vᴴx and Im vᴴx for each v in turn."""
    count, size = vectors.shape
    real = np.empty((2 * count, 2 * size))
    for k in range(count):
        for i in range(size):
            value = vectors[k, i]
            real[2 * k, 2 * i], real[2 * k, 2 * i + 1] = value.real, value.imag
            real[2 * k + 1, 2 * i], real[2 * k + 1, 2 * i + 1] = -value.imag, value.real
    return real


@inner
def change_basis(basis_rows: Complex, source: Complex, columns: Real, offset: int) -> None:
    """Write Tᴴ·source into `columns` from `offset` on, a block at a time to save memory."""
    transform = _as_real(basis_rows)
    sensors, count = source.shape
    for start in range(0, count, _BLOCK):
        width = min(_BLOCK, count - start)
        block = np.empty((2 * sensors, width))
        for p in range(sensors):
            row = source[p, start:]
            for n in range(width):
                block[2 * p, n], block[2 * p + 1, n] = row[n].real, row[n].imag
        changed = np.empty((transform.shape[0], width))
        np.dot(transform, block, changed)
        for i in range(changed.shape[0]):
            into = columns[i, offset + start :]
            for n in range(width):
                into[n] = changed[i, n]


@inner
def beamform(factor: Complex, columns: Real, outputs: Real) -> None:
    """outputs ← Vᴴ·columns, shape (2r, N + K)."""
    if factor.shape[0]:
        np.dot(_as_real(factor), columns, outputs)


@inner
def correlate(outputs: Real, weights: Real, columns: Real, scratch: Real, result: Complex) -> None:
    """result ← Σ weightₙ·xₙ·conj(outputₙ), which is S·V and half the gradient."""
    for k in range(outputs.shape[0]):
        for n in range(outputs.shape[1]):
            scratch[k, n] = weights[n] * outputs[k, n]
    parts = np.empty((outputs.shape[0], columns.shape[0]))
    np.dot(scratch, columns.T, parts)
    for k in range(result.shape[0]):
        for i in range(result.shape[1]):
            result[k, i] = complex(
                parts[2 * k, 2 * i] + parts[2 * k + 1, 2 * i + 1],
                parts[2 * k, 2 * i + 1] - parts[2 * k + 1, 2 * i],
            )


@inner
def weighted_gram(columns: Real, weights: Real, first: int) -> Complex:
    """S = Σ weightₙ·xₙxₙᴴ, over the columns from `first` on.

    One real product gives Re S + Im S, whose symmetric and skew parts are the two halves of S.
    """
    size, count = columns.shape[0] // 2, columns.shape[1]
    gram = np.zeros((size, size), np.complex128)
    both = np.empty((size, size))
    for start in range(first, count, _BLOCK // 2):
        width = min(_BLOCK // 2, count - start)
        left, right = np.empty((2 * size, width)), np.empty((2 * size, width))
        weight = weights[start:]
        for i in range(size):
            real, imag = columns[2 * i, start:], columns[2 * i + 1, start:]
            for n in range(width):
                left[2 * i, n] = weight[n] * (real[n] + imag[n])
                left[2 * i + 1, n] = weight[n] * (imag[n] - real[n])
            for n in range(width):
                right[2 * i, n], right[2 * i + 1, n] = real[n], imag[n]
        np.dot(left.reshape((size, 2 * width)), right.reshape((size, 2 * width)).T, both)
        for i in range(size):
            for j in range(size):
                gram[i, j] += complex(
                    0.5 * (both[i, j] + both[j, i]), 0.5 * (both[i, j] - both[j, i])
                )
    return gram
