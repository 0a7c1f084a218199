"""Every pass over the data, as products of real matrices.

`tiles` is (T, 2d, B). It holds L = T·B columns: the N samples, the penalty's columns, and zeros.
The real and imaginary parts of a coordinate are neighbouring rows. A tile fits in the cache, and
BLAS multiplies it without repacking. A `factor` is (r, d), a row for each column of V.
BLAS counts by columns, so it sees each of these matrices transposed.
"""

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._runtime.compiled import inner
from beamdsl._solvers.native.blas import PLAIN, TRANSPOSED, ddot, dgemm

_WIDEST_TILE = 360
_CACHED_VALUES = 2**20


@inner
def _as_real(factor: Complex) -> Real:
    """(2r, 2d): applied to a tile, its rows give Re vᴴx and Im vᴴx for each v in turn."""
    rank, size = factor.shape
    real = np.empty((2 * rank, 2 * size))
    for k in range(rank):
        for i in range(size):
            value = factor[k, i]
            real[2 * k, 2 * i], real[2 * k, 2 * i + 1] = value.real, value.imag
            real[2 * k + 1, 2 * i], real[2 * k + 1, 2 * i + 1] = -value.imag, value.real
    return real


@inner
def _fetch(tiles: Real, t: int) -> None:
    """Read a long record's tile in order. Main memory serves that faster than BLAS's strides."""
    if tiles.size > _CACHED_VALUES:
        ddot((tiles[t].size // 8, tiles[t], 8, tiles[t], 8))


@inner
def tiles_in_basis(basis_rows: Complex, samples: Complex, penalty: Complex) -> Real:
    (size, sensors), count = basis_rows.shape, samples.shape[1]
    used = count + penalty.shape[1]
    number = 1 + used // _WIDEST_TILE
    # An odd multiple of 8 keeps the rows aligned, and spreads them over the cache.
    width = 8 * ((1 + used // (8 * number)) | 1)
    tiles, tile = np.empty((number, 2 * size, width)), np.empty((2 * sensors, width))
    change = _as_real(basis_rows)
    for t in range(number):
        start = t * width
        plain = max(0, min(width, count - start))
        for p in range(sensors):
            row = samples[p, start:]
            for n in range(plain):
                tile[2 * p, n], tile[2 * p + 1, n] = row[n].real, row[n].imag
            for n in range(plain, width):
                value = penalty[p, start + n - count] if start + n < used else 0j
                tile[2 * p, n], tile[2 * p + 1, n] = value.real, value.imag
        dgemm((
            PLAIN, PLAIN, width, 2 * size, 2 * sensors,
            1.0, tile, width, change, 2 * sensors,
            0.0, tiles[t], width,
        ))  # fmt: skip
    return tiles


@inner
def beamform(factor: Complex, tiles: Real, outputs: Real) -> None:
    """outputs ← Re vᴴx and Im vᴴx for each v in turn, shape (2r, L)."""
    (number, rows, width), real = tiles.shape, _as_real(factor)
    for t in range(number):
        _fetch(tiles, t)
        dgemm((
            PLAIN, PLAIN, width, len(real), rows,
            1.0, tiles[t], width, real, rows,
            0.0, outputs[:, t * width :], number * width,
        ))  # fmt: skip


@inner
def correlate(outputs: Real, weights: Real, tiles: Real, result: Complex) -> None:
    """result ← Σ weightₙ·xₙ·conj(outputₙ), which is S·V and half the gradient."""
    (rank, size), (number, rows, width) = result.shape, tiles.shape
    parts, weighted = np.empty((2 * rank, rows)), np.empty((2 * rank, width))
    for t in range(number):
        _fetch(tiles, t)
        weight = weights[t * width :]
        for k in range(2 * rank):
            output = outputs[k, t * width :]
            for n in range(width):
                weighted[k, n] = weight[n] * output[n]
        dgemm((
            TRANSPOSED, PLAIN, rows, 2 * rank, width,
            1.0, tiles[t], width, weighted, width,
            1.0 if t else 0.0, parts, rows,
        ))  # fmt: skip
    for k in range(rank):
        for i in range(size):
            result[k, i] = complex(
                parts[2 * k, 2 * i] + parts[2 * k + 1, 2 * i + 1],
                parts[2 * k, 2 * i + 1] - parts[2 * k + 1, 2 * i],
            )


@inner
def weighted_gram(tiles: Real, weights: Real, first: int, gram: Complex) -> None:
    """gram ← S = Σ weightₙ·xₙxₙᴴ, over the columns from `first` on.

    Half the usual work gives Re S + Im S, whose symmetric and skew parts are the two halves of S.
    """
    size, (number, _, width) = len(gram), tiles.shape
    both, mixed = np.empty((size, size)), np.empty((size, width))
    kept = 0.0
    for t in range(first // width, number):
        _fetch(tiles, t)
        start = max(0, first - t * width)
        weight = weights[t * width + start :]
        for part in range(2):
            sign = 1.0 - 2 * part
            for i in range(size):
                real, imag = tiles[t, 2 * i, start:], tiles[t, 2 * i + 1, start:]
                for n in range(width - start):
                    mixed[i, n] = weight[n] * (imag[n] + sign * real[n])
            dgemm((
                TRANSPOSED, PLAIN, size, size, width - start,
                0.5, tiles[t, part, start:], 2 * width, mixed, width,
                kept, both, size,
            ))  # fmt: skip
            kept = 1.0
    for i in range(size):
        for j in range(size):
            gram[i, j] = complex(both[i, j] + both[j, i], both[i, j] - both[j, i])
