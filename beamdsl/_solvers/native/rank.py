"""Keep V's rank right: separate its columns, drop the dead ones, and add what is missing."""

import math

import numpy as np

from beamdsl._checks import Complex
from beamdsl._compiled import inner
from beamdsl._solvers.native.dense import dot, solve


@inner
def quadratic_form(matrix: Complex, vector: Complex) -> float:
    total = 0.0
    for i in range(vector.size):
        row = 0j
        for j in range(i):
            row += matrix[i, j] * vector[j]
        total += 2 * (vector[i].real * row.real + vector[i].imag * row.imag)
        total += matrix[i, i].real * (vector[i].real ** 2 + vector[i].imag ** 2)
    return total


@inner
def orthogonalise(factor: Complex, first: int) -> None:
    """Turn the rows from `first` on towards orthogonality by Jacobi rotations, which keep VVᴴ."""
    for _ in range(6):
        worst = 0.0
        for a in range(first, factor.shape[0]):
            for b in range(a + 1, factor.shape[0]):
                one, other = factor[a], factor[b]
                norm_a, norm_b, overlap = (
                    dot(one, one).real,
                    dot(other, other).real,
                    dot(one, other),
                )
                size = overlap.real**2 + overlap.imag**2
                if not size > 1e-4 * norm_a * norm_b:
                    continue
                worst = max(worst, size / (norm_a * norm_b))
                half = 0.5 * (norm_a - norm_b)
                ratio = 1 / (half + math.copysign(math.sqrt(half * half + size), half))
                cosine = 1 / math.sqrt(1 + size * ratio * ratio)
                sine = overlap * (ratio * cosine)
                for i in range(one.size):
                    left, right = one[i], other[i]
                    one[i] = cosine * left + sine.conjugate() * right
                    other[i] = cosine * right - sine * left
        if worst < 0.05:
            return


@inner
def _remove_overlap(vector: Complex, others: Complex) -> None:
    for k in range(others.shape[0]):
        other = others[k]
        share = dot(other, vector) * (1 / dot(other, other).real)
        for i in range(vector.size):
            vector[i] -= share * other[i]


@inner
def renew(
    factor: Complex,
    first: int,
    free: int,
    dual_matrix: Complex,
    curvature: Complex,
    triangle: Complex,
    wanted: int,
    sweeps: int,
    seed: int,
) -> Complex:
    """V without its dead columns, and with up to `wanted` along which S is negative.

    `triangle` factors S + shift·I, so inverse iteration with it finds S's lowest eigenvectors.
    Alone, a column v of length t costs t²·vᴴSv + t⁴·(vᴴ·curvature·v)²/2.
    """
    size = factor.shape[1]
    renewed = np.empty((factor.shape[0] + wanted, size), np.complex128)
    rank = 0
    for k in range(factor.shape[0]):
        slope, power = quadratic_form(dual_matrix, factor[k]), quadratic_form(curvature, factor[k])
        if k < first or (power * power > 0.5 * slope and dot(factor[k], factor[k]).real > 1e-150):
            for i in range(size):
                renewed[rank, i] = factor[k, i]
            rank += 1
    for attempt in range(wanted):
        if rank - first >= free:
            break
        vector = renewed[rank]
        for i in range(size):  # A chirp stands in for a random start, and is repeatable.
            angle = (i + 1) * (i + 2.7 + seed + 0.37 * attempt) * (0.618 + 0.414 * attempt + seed)
            vector[i] = complex(angle % 1 - 0.5, (7.3 * angle) % 1 - 0.5)
        for _ in range(sweeps):
            solve(triangle, free, vector)
            _remove_overlap(vector, renewed[first:rank])
            scale = 1 / math.sqrt(dot(vector, vector).real)
            for i in range(size):
                vector[i] *= scale
        slope, power = quadratic_form(dual_matrix, vector), quadratic_form(curvature, vector)
        if not (slope < 0 and power > 0):
            if rank:
                break
            continue
        scale = math.sqrt(-slope / wanted) / power
        for i in range(size):
            vector[i] *= scale
        rank += 1
    return renewed[:rank]
