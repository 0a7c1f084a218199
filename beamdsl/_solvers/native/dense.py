"""Small dense algebra. At these sizes, plain loops beat the cost of calling LAPACK."""

import math

from beamdsl._checks import Complex
from beamdsl._runtime.compiled import inner


@inner
def dot(first: Complex, second: Complex) -> complex:
    """firstᴴ·second."""
    real, imag = 0.0, 0.0
    for i in range(first.size):
        real += first[i].real * second[i].real + first[i].imag * second[i].imag
        imag += first[i].real * second[i].imag - first[i].imag * second[i].real
    return complex(real, imag)


@inner
def cholesky(
    matrix: Complex, weight: float, added: Complex, shift: float, free: int, triangle: Complex
) -> float:
    """Factor matrix + weight·added + shift·I into `triangle`, whose diagonal holds reciprocals.

    Gives NaN unless the leading `free` rows are positive definite. Otherwise it gives the Schur
    complement of the row after them, or 0 if there is none.
    """
    for i in range(matrix.shape[0]):
        pivot = matrix[i, i].real + weight * added[i, i].real + shift
        for j in range(i):
            real = matrix[i, j].real + weight * added[i, j].real
            imag = matrix[i, j].imag + weight * added[i, j].imag
            for k in range(j):
                mine, other = triangle[i, k], triangle[j, k]
                real -= mine.real * other.real + mine.imag * other.imag
                imag -= mine.imag * other.real - mine.real * other.imag
            real *= triangle[j, j].real
            imag *= triangle[j, j].real
            triangle[i, j] = complex(real, imag)
            pivot -= real * real + imag * imag
        if i == free:
            return pivot
        if not pivot > 0:
            return math.nan
        triangle[i, i] = 1 / math.sqrt(pivot)
    return 0.0


@inner
def shifted_cholesky(
    matrix: Complex, weight: float, added: Complex, shift: float, free: int, triangle: Complex
) -> float:
    """As `cholesky`, raising the shift until it succeeds (or overflows). Gives that shift."""
    growth = 4.0
    while math.isnan(cholesky(matrix, weight, added, shift, free, triangle)) and shift < 1e200:
        shift, growth = growth * shift + 1e-200, min(2 * growth, 16.0)
    return shift


@inner
def solve(triangle: Complex, free: int, vector: Complex) -> None:
    """vector ← (LLᴴ)⁻¹·vector in the leading `free` coordinates, and 0 after them."""
    for i in range(free):
        real, imag = vector[i].real, vector[i].imag
        for k in range(i):
            entry, known = triangle[i, k], vector[k]
            real -= entry.real * known.real - entry.imag * known.imag
            imag -= entry.real * known.imag + entry.imag * known.real
        vector[i] = complex(real * triangle[i, i].real, imag * triangle[i, i].real)
    for i in range(free - 1, -1, -1):
        known = complex(vector[i].real * triangle[i, i].real, vector[i].imag * triangle[i, i].real)
        vector[i] = known
        for k in range(i):
            vector[k] -= triangle[i, k].conjugate() * known
    for i in range(free, vector.size):
        vector[i] = 0


@inner
def add_outer(matrix: Complex, weight: float, vector: Complex) -> None:
    """matrix += weight·vector·vectorᴴ, in the lower triangle."""
    for i in range(vector.size):
        scaled = complex(weight * vector[i].real, weight * vector[i].imag)
        for j in range(i + 1):
            matrix[i, j] += scaled * vector[j].conjugate()
