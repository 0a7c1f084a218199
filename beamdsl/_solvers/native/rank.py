"""Keep V's rank right: separate its columns, drop the dead ones, and add what is missing.

Alone, a column v at length t costs t²·vᴴSv + t⁴·(vᴴ·curvature·v)²/2.
"""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._runtime.blas import add_outer, assign, inner_product, multiply, zaxpy, zrot
from beamdsl._runtime.compiled import spliced
from beamdsl._solvers.native.dense import dot, shifted_cholesky, solve

_FIRST_RANK = 4  # The paper's scenes end at ranks 2 to 4.
_MOST_SWEEPS = 8  # Jacobi's rotations converge quadratically, and two sweeps are usual.
# Squared cosines between columns: one that needs no rotation, and one that needs no further sweep.
_ORTHOGONAL, _NEARLY_ORTHOGONAL = 1e-4, 0.05
_UNDERFLOW = 1e-150  # The square of a smaller power would be lost.
_GOLDEN = 0.618  # No simple fraction of a turn, so a chirp at this rate does not repeat.
_SEED_STEP = 0.4  # Any fraction gives each attempt in a round its own start.
# The share of a column's stiffness that also resists moves along the longer columns. Such moves
# mostly turn V without changing VVᴴ.
TURNING = 0.5


@spliced
def _orthogonalise(factor: Complex, first: int) -> None:
    """Make the rows from `first` on near orthogonal, longest first, by rotations that keep VVᴴ."""
    for _ in range(_MOST_SWEEPS):
        done = True
        for a in range(first, factor.shape[0]):
            for b in range(a + 1, factor.shape[0]):
                one, other = factor[a], factor[b]
                norm_a, norm_b = inner_product(one, one), inner_product(other, other)
                overlap = dot(other, one)
                size = math.sqrt(overlap.real * overlap.real + overlap.imag * overlap.imag)
                if size > 0 and (size * size > _ORTHOGONAL * norm_a * norm_b or norm_b > norm_a):
                    done &= size * size < _NEARLY_ORTHOGONAL * norm_a * norm_b
                    half = 0.5 * (norm_a - norm_b)
                    side = abs(half) + math.sqrt(half * half + size * size)
                    length = math.sqrt(side * side + size * size)
                    cosine, sine = (side, size) if half > 0 else (size, side)
                    scale = sine / (length * size)
                    turn = complex(scale * overlap.real, scale * overlap.imag)
                    zrot((one.size, one, 1, other, 1, cosine / length, turn))
        if done:
            return


@spliced
def _lowest_direction(
    triangle: Complex, free: int, known: Complex, sweeps: int, seed: float, found: Complex
) -> None:
    """Inverse iteration, orthogonal to the rows of `known`, for a unit vector that makes S least.

    `triangle` factors S plus a shift.
    """
    vector = found[0]
    rate = _GOLDEN + seed  # A chirp serves as a random start, and is repeatable.
    value = turn = chirp = complex(math.cos(rate), math.sin(rate))
    for i in range(vector.size):
        vector[i], value, turn = value, value * turn, turn * chirp * chirp
    for _ in range(sweeps):
        solve(triangle, free, found)
        for k in range(known.shape[0]):
            row = known[k]
            share = dot(row, vector) * (-1 / inner_product(row, row))
            zaxpy((vector.size, share, row, 1, vector, 1))
        assign(vector, 1 / math.sqrt(inner_product(vector, vector)), vector)


@spliced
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
    work = np.empty((3, size, size), np.complex128)
    outside, triangle, image = work[0], work[1], work[2, 0]
    assign(outside, 1.0, matrix)
    _orthogonalise(factor, anchors)
    renewed, rank = np.empty((1, len(factor) + room, size), np.complex128)[0], 0
    for k in range(len(factor)):
        row = factor[k]
        slope, power = multiply(matrix, row, image), multiply(curvature, row, image)
        # A row is dead once S outweighs its own curvature twice over.
        if k < anchors or (power * power > 0.5 * slope and inner_product(row, row) > _UNDERFLOW):
            assign(renewed[rank], 1.0, row)
            rank += 1
            if k >= anchors and sweeps:
                add_outer(outside, TURNING, image)

    room = min(room, size - rank) if sweeps else 0
    if room > 0:
        shift = shifted_cholesky(outside, 0.0, outside, shift, free, triangle)
    for attempt in range(room):
        row = renewed[rank]
        known, found = renewed[anchors:rank], renewed[rank:][:1]
        _lowest_direction(work[1:], free, known, sweeps, seed + _SEED_STEP * attempt, found)
        slope, power = multiply(matrix, row, image), multiply(curvature, row, image)
        if slope < 0 and power > 0:
            assign(row, math.sqrt(-slope / room) / power, row)
            rank += 1
        elif rank:
            break
    return renewed[:rank], shift
