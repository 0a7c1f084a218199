"""Beams to climb from. The likelihood has a maximum for each source, and is flat between them."""

import math
from collections.abc import Iterator

import numpy as np

from beamdsl._checks import Complex
from beamdsl._methods.blind.climb import Fit, overlap, unit
from beamdsl._methods.blind.convex import relaxed
from beamdsl._runtime.lapack import lapack, squared_length
from beamdsl._solvers.choice import ROUGH
from beamdsl._statistics import FLOOR_NATS, contrast, density_of, weights_cost

_MOST_SAMPLES = 2048  # A start needs no more.
_MOST_EIGENVECTORS = 4
_WEAKEST = 0.1  # Eigenvalues of W under this share of the largest are noise, and not sources.
_SHIFT = 0.45  # Just inside the half at which `least_squares_cma` stops being stable.
_MOST_STEPS = 20  # Of least-squares CMA. A clean source needs a dozen.
_PRECISION = 1e-3  # −60 dB. The iteration ends with a step so small.
_HIDDEN = 0.25  # Of the noise. A smaller leak costs under 1 dB.
_PARTS, _BRIEFEST = 16, 16  # The record is cut into so many; a burst has so many samples or more.
_SAME_MERIT = 0.97  # Starts whose outputs differ by under −15 dB have about the same merit.


def _stride(count: int) -> int:
    return -(-count // _MOST_SAMPLES) | 1  # An odd one falls in step with no usual symbol clock.


def _steadied(white: Complex, starts: Complex) -> Complex:
    """The rows of `starts` after least-squares CMA, the steadiest first.

    That iteration is the climb for one ring, and far quicker than the general one.
    """
    from beamdsl._methods.least_squares_cma import least_squares_cma

    starts = np.array(starts, complex, order="C")
    return starts[least_squares_cma(white, starts, _MOST_STEPS, _PRECISION, _SHIFT).argsort()]


def _leading(matrix: Complex) -> Complex:
    """A Hermitian matrix's leading eigenvector."""
    return lapack().zheev(matrix)[1][:, -1]


def _eigenvectors(factor: Complex) -> Complex:
    powers, vectors, _ = lapack().zheev(factor.dot(factor.conj().T))
    count = min(_MOST_EIGENVECTORS, sum(each >= _WEAKEST * powers[-1] for each in powers.tolist()))
    return vectors.T[: -count - 1 : -1]


def from_convex_step(white: Complex, factor: Complex) -> Complex:
    """The steadiest beam that the eigenvectors of factor·factorᴴ lead to."""
    return _steadied(white[: len(factor)], _eigenvectors(factor))[0]


def steady_starts(white: Complex) -> Iterator[Complex]:
    """Beams with a steady envelope, or with a coloured spectrum."""
    size, count = white.shape
    if size == 1:
        yield np.ones(1, complex)
        return
    few = np.ascontiguousarray(white[:, :: _stride(count)])
    starts = _eigenvectors(relaxed(few, ROUGH).factor)
    yield starts[0]  # Shaped BPSK dips so deeply that least-squares CMA can lead away from it.
    yield from _steadied(few, starts)
    lagged = white[:, 1:] @ white[:, :-1].conj().T
    yield _leading(lagged @ lagged.conj().T)


def bursty_starts(white: Complex) -> Iterator[Complex]:
    """The strongest beam in each part of the record and in its loudest stretches, if it is loud."""
    size, count = white.shape
    if size == 1:
        yield np.ones(1, complex)
        return
    lengths = (white.real**2 + white.imag**2).sum(axis=0)
    yield _leading((white * lengths) @ white.conj().T)  # For pulses of any length.
    sums, length, parts = np.concatenate([[0], lengths.cumsum()]), _BRIEFEST, []
    while length < count // 2:
        first = int((sums[length:] - sums[:-length]).argmax())
        parts.append(white[None, :, first : first + length])
        length *= 4
    length = max(count // _PARTS, 2 * _BRIEFEST, 4 * size)
    if count >= 2 * length:
        parts.append(white[:, : count - count % length].reshape(size, -1, length).swapaxes(0, 1))
    for blocks in parts:
        powers, vectors = np.linalg.eigh(blocks @ blocks.conj().swapaxes(1, 2))
        # Stationary noise gives eigenvalues up to about this, by Marchenko and Pastur.
        chance = (math.sqrt(blocks.shape[2]) + math.sqrt(size) + 0.5) ** 2
        yield from vectors[powers[:, -1] > chance, :, -1]


def most_promising(white: Complex, starts: list[Complex]) -> list[tuple[float, Complex]]:
    """The best start for a steady source and that for bursts, by falling estimates of the merit."""
    shared = np.abs(np.conj(starts) @ np.transpose(starts)) ** 2
    distinct = np.array(starts)[~np.tril(shared > _SAME_MERIT, -1).any(axis=1)]
    stride, steady, bursty = _stride(white.shape[1]), [], []
    for output in distinct.conj() @ white:
        rings = density_of(np.ascontiguousarray(output[::stride]), most_rings=2, phase=False)
        # The climb may well quadruple the merit, which must then pass the floor.
        steady.append(stride * rings.merit - FLOOR_NATS / 4 * output.size)
        bursty.append(contrast(output))
    cost = weights_cost(*white.shape)
    best = [(max(merits) - cost, distinct[np.argmax(merits)]) for merits in (steady, bursty)]
    return sorted(best, key=lambda each: -each[0])


def real_part_start(white: Complex, fit: Fit) -> Complex | None:
    """If another beam gives the real part of an output that has a carrier, that beam.

    Two BPSK signals on one carrier have a constant modulus when they are added in quadrature, at
    any two levels. The likelihood is nearly flat along those sums, and at equal levels it is QPSK.
    """
    if (line := fit.density.line) is None:
        return None
    white, output = white[: fit.coordinates.size], fit.gated()
    # The real part is the sum of the output and its mirror image. A line of the fourth power leaves
    # the sign of every other sample open.
    image = output * np.exp(-2j * line.rate / line.order * np.arange(output.size))
    for _ in range(line.order // 2):
        mirror = white.dot(image)
        # No beam gives the image of true QPSK.
        if squared_length(mirror) > output.size * squared_length(output) / 2:
            squares = image * output
            axis = squares.sum() if line.order == 2 else np.sqrt(-(squares @ squares))
            start = unit(fit.coordinates + axis.conjugate() / abs(axis) * unit(mirror))
            is_new = 1 - overlap(start, fit.coordinates) > _HIDDEN * fit.density.noise_power
            return start if is_new else None
        image[1::2] *= -1
    return None
