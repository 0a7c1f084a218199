"""The algebra on a block in which nothing has changed, compiled to save NumPy's many calls."""

import math

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._runtime.compiled import inner, kernel


@inner
def _product(left: Complex, right: Complex) -> Complex:
    result = np.zeros((left.shape[0], right.shape[1]), np.complex128)
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            scale = left[i, k]
            for j in range(right.shape[1]):
                result[i, j] += scale * right[k, j]
    return result


@inner
def _adjoint(matrix: Complex) -> Complex:
    result = np.empty((matrix.shape[1], matrix.shape[0]), np.complex128)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j].conjugate()
    return result


@kernel
def within_axes(lower: Complex, axes: Complex) -> Complex:
    """axesᴴ·R·axes, from R's `lower` triangle."""
    full = _adjoint(lower)
    for i in range(len(lower)):
        for j in range(i):
            full[i, j] = lower[i, j]
    return _product(_adjoint(axes), _product(full, axes))


@kernel
def whitened(
    samples: Complex, axes: Complex, back: Complex, powers: Real, vectors: Complex, size: int
) -> tuple[Complex, Complex, Complex]:
    """A `Whitened`'s samples, basis and inverse, in the `size` strongest dimensions.

    `powers` are the rising eigenvalues within the `axes`, and the rows of `vectors` go with them.
    `back` takes weights to their coordinates along the axes.
    """
    scaled = np.empty((len(powers), size), np.complex128)
    for k in range(size):
        for i in range(len(powers)):
            scaled[i, k] = vectors[-1 - k, i] * (1 / math.sqrt(powers[-1 - k]))
    basis, inverse = _product(axes, scaled), _product(_adjoint(scaled), back)
    for k in range(size):
        for i in range(inverse.shape[1]):
            inverse[k, i] *= powers[-1 - k]
    return _product(_adjoint(basis), samples), basis, inverse


@kernel
def without_rivals(
    white: Complex, basis: Complex, inverse: Complex, own: Complex, rivals: Complex, factor: Complex
) -> tuple[Complex, Complex, Complex]:
    """The samples, the basis and W's `factor` in a whitened subspace that nulls the `rivals`.

    Those are signatures. The subspace holds the beam whose unit coordinates are `own`.
    """
    size, count = len(own), rivals.shape[1]
    # Reflections, as in a QR factorisation of [own, rivals], make `rows` that product's Qᴴ.
    heard, rows = (
        _product(_adjoint(basis), rivals),
        np.zeros((size, size + 1 + count), np.complex128),
    )
    for i in range(size):
        rows[i, 0], rows[i, 1 + count + i] = own[i], 1
        for j in range(count):
            rows[i, 1 + j] = heard[i, j]
    for k in range(1 + count):
        length = 1e-300
        for i in range(k, size):
            length += rows[i, k].real ** 2 + rows[i, k].imag ** 2
        length, lead = math.sqrt(length), abs(rows[k, k])
        rows[k, k] += rows[k, k] * (length / lead) if lead else length
        for j in range(k + 1, rows.shape[1]):
            along = 0j
            for i in range(k, size):
                along += rows[i, k].conjugate() * rows[i, j]
            for i in range(k, size):
                rows[i, j] -= rows[i, k] * along * (1 / (length * (length + lead)))
    kept = np.empty((size - count, size), np.complex128)
    for i in range(size - count):
        for j in range(size):
            kept[i, j] = rows[i + count if i else 0, 1 + count + j]
    start = _product(kept, _product(inverse, factor))
    return _product(kept, white), _product(basis, _adjoint(kept)), start
