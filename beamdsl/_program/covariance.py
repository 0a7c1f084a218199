"""The sample covariance R = XXᴴ/N: its square root, its spectrum and its count of signals."""

import functools

import numpy as np

from beamdsl._checks import Complex, Real
from beamdsl._runtime.lapack import blas, lapack

# Amplitudes below this share of the largest are rounding error.
ROUNDING = 1e-13
# Forming R leaves five digits in an eigenvalue that is this share of its trace.
_TRUSTED = 1e-11
# Two channels whose correlation is this near to 1 are copies, up to rounding error.
_COPY = 1e-12
_BLOCK_VALUES = 2**18


def covariance(samples: Complex) -> Complex:
    """R, with only its lower triangle filled in."""
    # BLAS reads the transpose in place, and so forms Rᵀ.
    return blas().zherk(1 / samples.shape[1], samples.T, 0.0, None, 2).T


def covariance_root(samples: Complex) -> Complex:
    """F with FFᴴ = R. It is found by QR, which keeps the weak directions that R rounds away."""
    sensors, count = samples.shape
    block = max(4 * sensors, _BLOCK_VALUES // sensors)
    triangle = np.empty((0, sensors), np.complex128)
    for start in range(0, count, block):
        stacked = np.vstack([triangle, samples[:, start : start + block].T])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    return triangle.T / np.sqrt(count)


def spectrum(
    samples: Complex,
    basis: Complex | None = None,
    lower: Complex | None = None,
    trusted: float = _TRUSTED,
) -> tuple[Real, Complex]:
    """R's falling eigenvalues and their vectors, within an orthonormal basis if one is given.

    Eigenvalues that are only rounding error come back as exactly 0. `lower` is
    `covariance(samples)`, if that is at hand. If R has an eigenvalue under the share
    `trusted` of its trace, the slower and more exact square root is used in its place.
    """
    matrix = covariance(samples) if lower is None else lower
    total = sum(matrix.diagonal().real.tolist())
    if basis is not None:
        matrix = basis.conj().T @ blas().zhemm(1.0, matrix, basis, lower=True)
    powers, vectors, _ = lapack().zheevd(matrix, lower=True)
    powers, vectors = powers[::-1], vectors[:, ::-1]
    if powers[-1] < trusted * total:
        root = covariance_root(samples)
        vectors, amplitudes, _ = np.linalg.svd(root if basis is None else basis.conj().T @ root)
        powers = np.zeros(len(vectors))
        powers[: amplitudes.size] = amplitudes**2
        powers[powers < ROUNDING**2 * total] = 0
    return powers, vectors if basis is None else basis @ vectors


def count_signals(powers: Real, samples: int) -> int:
    """The count of least description length (Wax and Kailath's MDL), and at least 1."""
    powers = powers[powers > 0]
    sensors = powers.size
    if sensors < 2:
        return 1
    return max(1, int(description_lengths(powers, samples).argmin()))


def is_noise_free(powers: Real, samples: Complex) -> bool:
    """Whether R's rank is lower than dead or copied channels, or a short record, account for."""
    rank = np.count_nonzero(powers)
    if rank >= min(len(samples), samples.shape[1] - 1):
        return False
    root = covariance_root(samples)
    lengths = np.linalg.norm(root, axis=1)
    live = lengths > ROUNDING * lengths.max()
    rows = root[live] / lengths[live, None]
    copies = np.tril(np.abs(rows @ rows.conj().T) > 1 - _COPY, -1).any(axis=1)
    return bool(rank < np.count_nonzero(~copies))


def description_lengths(powers: Real, samples: int) -> Real:
    """MDL's score for 0, 1, … signals, from falling, positive eigenvalues."""
    rest, penalties = _description_costs(powers.size, samples)
    rising = powers[::-1]
    unevenness = rest * np.log(rising.cumsum() / rest) - np.log(rising).cumsum()
    return samples * unevenness[::-1] + penalties


@functools.lru_cache
def _description_costs(sensors: int, samples: int) -> tuple[Real, Real]:
    """The counts 1, 2, … of noise eigenvalues; and the cost of 0, 1, … signals' parameters."""
    signals = np.arange(float(sensors))
    return signals + 1, 0.5 * np.log(samples) * signals * (2 * sensors - signals)
