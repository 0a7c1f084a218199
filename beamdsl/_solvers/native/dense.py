"""Small dense algebra. At these sizes, plain loops beat the cost of calling LAPACK."""

import math

from beamdsl._checks import Complex
from beamdsl._runtime.compiled import inner
from beamdsl._solvers.native.lanes import keep_loop_plain

# Beyond any shift that finite matrices need. Its reciprocal lets a shift of 0 grow.
_HUGE = 1e200
_FIRST_GROWTH, _FASTEST_GROWTH = 4.0, 16.0  # Of a shift that fails. Most need only a little more.


@inner
def dot(first: Complex, second: Complex) -> complex:
    """firstᴴ·second."""
    real, imag = 0.0, 0.0
    for i in range(first.size):
        keep_loop_plain()
        real += first[i].real * second[i].real + first[i].imag * second[i].imag
        imag += first[i].real * second[i].imag - first[i].imag * second[i].real
    return complex(real, imag)


@inner
def cholesky(
    matrix: Complex, weight: float, added: Complex, shift: float, free: int, triangle: Complex
) -> float:
    """Factor matrix + weight·added + shift·I as LLᴴ. `triangle` gets L and Lᴴ, and 1/L's diagonal.

    Gives NaN unless the leading `free` rows are positive definite. Otherwise it gives the Schur
    complement of the row after them, or 0 if there is none.
    """
    for i in range(matrix.shape[0]):
        pivot = matrix[i, i].real + weight * added[i, i].real + shift
        for j in range(i):
            real = matrix[i, j].real + weight * added[i, j].real
            imag = matrix[i, j].imag + weight * added[i, j].imag
            for k in range(j):
                keep_loop_plain()
                mine, other = triangle[i, k], triangle[j, k]
                real -= mine.real * other.real + mine.imag * other.imag
                imag -= mine.imag * other.real - mine.real * other.imag
            real *= triangle[j, j].real
            imag *= triangle[j, j].real
            triangle[i, j], triangle[j, i] = complex(real, imag), complex(real, -imag)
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
    growth = _FIRST_GROWTH
    while math.isnan(cholesky(matrix, weight, added, shift, free, triangle)) and shift < _HUGE:
        shift, growth = growth * shift + 1 / _HUGE, min(2 * growth, _FASTEST_GROWTH)
    return shift


@inner
def solve(triangles: Complex, free: int, vectors: Complex) -> None:
    """Each row v ← (LLᴴ)⁻¹·v for its own L, in the leading `free` coordinates, and 0 after them.

    The rows advance together, so that one's work fills the time that another's waits.
    """
    rank, size = vectors.shape
    for i in range(size):
        for k in range(rank):
            real, imag = vectors[k, i].real, vectors[k, i].imag
            for j in range(i):
                keep_loop_plain()
                entry, known = triangles[k, i, j], vectors[k, j]
                real -= entry.real * known.real - entry.imag * known.imag
                imag -= entry.real * known.imag + entry.imag * known.real
            scale = triangles[k, i, i].real
            vectors[k, i] = complex(real * scale, imag * scale) if i < free else 0j
    for i in range(free - 1, -1, -1):
        for k in range(rank):
            real, imag = vectors[k, i].real, vectors[k, i].imag
            for j in range(i + 1, free):
                keep_loop_plain()
                entry, known = triangles[k, i, j], vectors[k, j]
                real -= entry.real * known.real - entry.imag * known.imag
                imag -= entry.real * known.imag + entry.imag * known.real
            scale = triangles[k, i, i].real
            vectors[k, i] = complex(real * scale, imag * scale)
