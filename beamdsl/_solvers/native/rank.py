"""Keep V's rank right: separate its columns, drop the dead ones, and add what is missing.

Alone, a column v at length t costs t²·vᴴSv + t⁴·(vᴴ·curvature·v)²/2.
"""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._runtime.compiled import inner
from beamdsl._solvers.native.blas import assign, inner_product, multiply, zrot
from beamdsl._solvers.native.dense import add_outer, dot, shifted_cholesky, solve

_FIRST_RANK = 4
# The share of a column's stiffness that also resists moves along the longer columns. Such moves
# mostly turn V without changing VVᴴ.
TURNING = 0.5


@inner
def _orthogonalise(factor: Complex, first: int) -> None:
    """Make the rows from `first` on near orthogonal, longest first, by rotations that keep VVᴴ."""
    for _ in range(8):
        done = True
        for a in range(first, factor.shape[0]):
            for b in range(a + 1, factor.shape[0]):
                one, other = factor[a], factor[b]
                norm_a, norm_b = inner_product(one, one), inner_product(other, other)
                overlap = dot(other, one)
                size = math.sqrt(overlap.real * overlap.real + overlap.imag * overlap.imag)
                if size > 0 and (size * size > 1e-4 * norm_a * norm_b or norm_b > norm_a):
                    done &= size * size < 0.05 * norm_a * norm_b
                    angle = 0.5 * math.atan2(2 * size, norm_a - norm_b)
                    scale = math.sin(angle) / size
                    sine = complex(scale * overlap.real, scale * overlap.imag)
                    zrot((one.size, one, 1, other, 1, math.cos(angle), sine))
        if done:
            return


@inner
def _lowest_direction(
    triangle: Complex, free: int, known: Complex, sweeps: int, seed: float, vector: Complex
) -> None:
    """Inverse iteration, orthogonal to the rows of `known`, for a unit vector that makes S least.

    `triangle` factors S plus a shift.
    """
    for i in range(vector.size):  # A chirp serves as a random start, and is repeatable.
        phase = (i + 1.0) * (i + 2.7 + seed) * (0.618 + seed)
        vector[i] = complex(math.cos(phase), math.sin(phase))
    for _ in range(sweeps):
        solve(triangle, free, vector)
        for k in range(known.shape[0]):
            row = known[k]
            share = dot(row, vector) * (1 / inner_product(row, row))
            for i in range(vector.size):
                vector[i] -= share * row[i]
        assign(vector, 1 / math.sqrt(inner_product(vector, vector)), vector)


@inner
def renew(
    factor: Complex,
    anchors: int,
    matrix: Complex,
    curvature: Complex,
    shift: float,
    sweeps: int,
    seed: float,
) -> tuple[Complex, float]:
    """V without the rows that S (`matrix`) drives to zero, and with new ones where S is negative.

    New rows are sought only if `sweeps` is positive. Also gives the shift, raised to cover S's
    negative eigenvalues outside V's range.
    """
    size = factor.shape[1]
    free, room = size - anchors, _FIRST_RANK if len(factor) == anchors else 1 + len(factor) // 4
    work = np.empty((2, size + 1, size), np.complex128)
    outside, triangle, image = work[0, :size], work[1, :size], work[0, size]
    assign(outside, 1.0, matrix)
    _orthogonalise(factor, anchors)
    renewed, rank = np.empty((1, len(factor) + room, size), np.complex128)[0], 0
    for k in range(len(factor)):
        row = factor[k]
        slope, power = multiply(matrix, row, image), multiply(curvature, row, image)
        if k < anchors or (power * power > 0.5 * slope and inner_product(row, row) > 1e-150):
            assign(renewed[rank], 1.0, row)
            rank += 1
            if k >= anchors and sweeps:
                add_outer(outside, TURNING, image)

    room = min(room, size - rank) if sweeps else 0
    if room > 0:
        shift = shifted_cholesky(outside, 0.0, outside, shift, free, triangle)
    for attempt in range(room):
        row = renewed[rank]
        _lowest_direction(triangle, free, renewed[anchors:rank], sweeps, seed + 0.4 * attempt, row)
        slope, power = multiply(matrix, row, image), multiply(curvature, row, image)
        if slope < 0 and power > 0:
            assign(row, math.sqrt(-slope / room) / power, row)
            rank += 1
        elif rank:
            break
    return renewed[:rank], shift
