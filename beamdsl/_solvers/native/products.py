"""Every pass over the data.

`tiles` is (T, 2d, B). It holds L = T·B columns: the N samples, the penalty's columns, and zeros.
The real and imaginary parts of a coordinate are neighbouring rows, and a tile fits in the cache.
A `factor` is (r, d), a row for each column of V. `outputs` is (T, 2r, B), laid out as tiles are.
"""

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._runtime.blas import ddot
from beamdsl._runtime.compiled import inner, plain_int, spliced
from beamdsl._solvers.native.lanes import LANES, filled, fused, load, negated, store, total

_WIDEST_TILE = 240  # Not a power of 2, at which rows would share their lines of the cache.
_TILE_VALUES = 28_000  # Half of a small level-2 cache.
_CACHED_VALUES = 2**20  # 8 MB: a longer record comes from main memory.
_LINE = 8  # The doubles in a line of the cache.


@inner
def empty_tiles(number: int, rows: int, width: int) -> Real:
    """Rows that start on a line of the cache. Numba's own would make each 512-bit load span two."""
    size = number * rows * width
    room = np.empty(size + _LINE)
    start = -(np.int64(room.ctypes.data) // 8) % _LINE
    return room[start : start + size].reshape((number, rows, width))


@inner
def _fetch(tiles: Real, t: int) -> None:
    """Read a long record's tile in order. Main memory serves that faster than a stride."""
    if tiles.size > _CACHED_VALUES:
        tile = tiles[t]
        ddot((tile.size // 8, tile, 8, tile, 8))


@inner
def _beamform_tile(factor: Complex, tiles: Real, t: int, outputs: Real, u: int) -> None:
    """Tile u of `outputs` ← vᴴx for each row v of `factor`, and each column x of tile t."""
    (rank, size), width = factor.shape, tiles.shape[2]
    for n in range(0, width, LANES):
        for k in range(rank):
            real = imag = filled(0.0)
            for i in range(size):
                at, value = 2 * (t * size + i) * width + n, factor[k, i]
                x_real, x_imag = load(tiles, at), load(tiles, at + width)
                v_real, v_imag = filled(value.real), filled(value.imag)
                real = fused(v_imag, x_imag, fused(v_real, x_real, real))
                imag = fused(negated(v_imag), x_real, fused(v_real, x_imag, imag))
            at = 2 * (u * rank + k) * width + n
            store(outputs, at, real)
            store(outputs, at + width, imag)


@spliced
def tiles_in_basis(basis_rows: Complex, samples: Complex, penalty: Complex) -> Real:
    (size, sensors), count = basis_rows.shape, samples.shape[1]
    used = count + penalty.shape[1]
    widest = max(min(_WIDEST_TILE, _TILE_VALUES // (2 * sensors)), 4 * LANES)
    number = 1 + (used - 1) // widest
    width = LANES * (1 + (used - 1) // (LANES * number))
    tiles, tile = (
        empty_tiles(number, 2 * size, width),
        empty_tiles(plain_int(1), 2 * sensors, width),
    )
    for t in range(number):
        for p in range(sensors):
            for n in range(width):
                at = t * width + n
                value = (
                    samples[p, at] if at < count else penalty[p, at - count] if at < used else 0j
                )
                tile[0, 2 * p, n], tile[0, 2 * p + 1, n] = value.real, value.imag
        _beamform_tile(basis_rows, tile, plain_int(0), tiles, t)
    return tiles


@inner
def beamform(factor: Complex, tiles: Real, outputs: Real) -> None:
    for t in range(len(tiles)):
        _fetch(tiles, t)
        _beamform_tile(factor, tiles, t, outputs, t)


@inner
def products(first: Real, second: Real, scale: float, result: Real) -> None:
    """result ← scale·Re Σ conj(first)·second for two sets of outputs, summed over V's columns."""
    number, rows, width = first.shape
    for t in range(number):
        for n in range(0, width, LANES):
            sums = filled(0.0)
            for k in range(rows):
                at = (t * rows + k) * width + n
                sums = fused(load(first, at), load(second, at), sums)
            store(result, t * width + n, fused(filled(scale), sums, filled(0.0)))


@inner
def correlate(
    outputs: Real, weights: Real, tiles: Real, first: int, is_half: bool, result: Complex
) -> None:
    """Row k of `result` ← Σ weightₙ·xₙ·conj(output kₙ), which is S·V and half the gradient.

    The sum starts at tile `first`. If `is_half`, row k starts at its entry k.
    """
    (rank, size), (number, _, width) = result.shape, tiles.shape
    weighted, zero = empty_tiles(plain_int(1), plain_int(2), width), filled(0.0)
    for t in range(first, number):
        for k in range(rank):
            for n in range(0, width, LANES):
                at, weight = 2 * (t * rank + k) * width + n, load(weights, t * width + n)
                store(weighted, n, fused(weight, load(outputs, at), zero))
                store(weighted, width + n, fused(weight, load(outputs, at + width), zero))
            for i in range(k * is_half, size):
                real = imag = zero
                for n in range(0, width, LANES):
                    at = 2 * (t * size + i) * width + n
                    x_real, x_imag = load(tiles, at), load(tiles, at + width)
                    y_real, y_imag = load(weighted, n), load(weighted, width + n)
                    real = fused(x_imag, y_imag, fused(x_real, y_real, real))
                    imag = fused(negated(x_real), y_imag, fused(x_imag, y_real, imag))
                earlier = result[k, i] if t > first else 0j
                result[k, i] = complex(earlier.real + total(real), earlier.imag + total(imag))


@inner
def weighted_gram(tiles: Real, weights: Real, first: int, gram: Complex) -> None:
    """gram ← S = Σ weightₙ·xₙxₙᴴ, over the tiles from `first` on."""
    correlate(tiles, weights, tiles, first, first >= 0, gram)
    for k in range(len(gram)):
        for i in range(k, len(gram)):
            gram[i, k] = gram[k, i]
            gram[k, i] = gram[k, i].conjugate()
