"""Keep V's rank right: separate its columns, drop the dead ones, and add what is missing.

Alone, a column v at length t costs t²·vᴴSv + t⁴·(vᴴ·curvature·v)²/2.
"""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._compiled import inner
from beamdsl._solvers.native.dense import dot, multiply, rescale, solve


@inner
def orthogonalise(factor: Complex, first: int) -> None:
    """Make the rows from `first` on near orthogonal, longest first, by rotations that keep VVᴴ."""
    for _ in range(8):
        worst = 0.0
        for a in range(first, factor.shape[0]):
            for b in range(a + 1, factor.shape[0]):
                one, other = factor[a], factor[b]
                norm_a, norm_b = dot(one, one).real, dot(other, other).real
                overlap = dot(one, other)
                size = overlap.real**2 + overlap.imag**2
                if not (size > 1e-4 * norm_a * norm_b or norm_b > norm_a):
                    continue
                worst = max(worst, size / (norm_a * norm_b))
                half = 0.5 * (norm_a - norm_b)
                ratio = 1 / (half + math.copysign(math.sqrt(half * half + size), half))
                cosine = 1 / math.sqrt(1 + size * ratio * ratio)
                sine = overlap * (ratio * cosine)
                longer, shorter = (one, other) if half >= 0 else (other, one)
                for i in range(one.size):
                    left, right = one[i], other[i]
                    longer[i] = cosine * left + sine.conjugate() * right
                    shorter[i] = cosine * right - sine * left
        if worst < 0.05:
            return


@inner
def keep_living(
    factor: Complex, first: int, matrix: Complex, curvature: Complex, room: int
) -> tuple[Complex, int]:
    """The rows that S is not driving to zero, with `room` for more after them; and their count."""
    kept = np.empty((factor.shape[0] + room, factor.shape[1]), np.complex128)
    image = np.empty(factor.shape[1], np.complex128)
    rank = 0
    for k in range(factor.shape[0]):
        slope, power = multiply(matrix, factor[k], image), multiply(curvature, factor[k], image)
        if k < first or (power * power > 0.5 * slope and dot(factor[k], factor[k]).real > 1e-150):
            rescale(factor[k], 1.0, kept[rank])
            rank += 1
    return kept, rank


@inner
def grow(
    factor: Complex,
    first: int,
    rank: int,
    free: int,
    matrix: Complex,
    curvature: Complex,
    triangle: Complex,
    sweeps: int,
    seed: int,
) -> int:
    """Fill the rows after `rank` with directions along which S is negative; give the new rank.

    `triangle` factors S plus a shift, so inverse iteration with it finds S's lowest eigenvectors.
    """
    room = min(factor.shape[0], first + free) - rank
    image = np.empty(factor.shape[1], np.complex128)
    for attempt in range(room):
        vector = factor[rank]
        for i in range(vector.size):  # A chirp serves as a random start, and is repeatable.
            angle = (i + 1) * (i + 2.7 + seed + 0.37 * attempt) * (0.618 + 0.414 * attempt + seed)
            vector[i] = complex(angle - int(angle) - 0.5, 7.3 * angle - int(7.3 * angle) - 0.5)
        for _ in range(sweeps):
            solve(triangle, free, vector)
            for k in range(first, rank):
                share = dot(factor[k], vector) * (1 / dot(factor[k], factor[k]).real)
                for i in range(vector.size):
                    vector[i] -= share * factor[k, i]
            rescale(vector, 1 / math.sqrt(dot(vector, vector).real), vector)
        slope, power = multiply(matrix, vector, image), multiply(curvature, vector, image)
        if slope < 0 and power > 0:
            rescale(vector, math.sqrt(-slope / room) / power, vector)
            rank += 1
        elif rank:
            break
    return rank
