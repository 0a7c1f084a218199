"""The analytical constant modulus algorithm."""

import math
from dataclasses import dataclass

import numpy as np

from beamdsl._checks import Complex, Real, whole_number
from beamdsl._errors import InputError, warn
from beamdsl._methods.baselines.base import BlindBaseline, live_spectrum
from beamdsl._model.beam import dispersion_of
from beamdsl._program.covariance import count_signals

_MAX_RANK = 48  # The work grows as its sixth power.
_BLOCK_VALUES = 2**18
# MDL's count is in doubt if it leaves so few dimensions of noise, or if the best output has a
# dispersion above that of a constant modulus at an SINR of 10 dB.
_FEW_NOISE_DIMENSIONS = 3
_POOR_DISPERSION = 0.05
_CLEARLY_BETTER = 0.5  # The whole space must win by 3 dB, beyond what its extra weights fit.
_EXACT_FIT = 1e-12  # A variance below this is rounding error, whose gaps mean nothing.
_MOST_POWER_STEPS = 100
_CONVERGED = 1e-10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ACMA(BlindBaseline):
    """Van der Veen and Paulraj's analytical CMA. Of its outputs, it gives the least dispersed.

    Parameters
    ----------
    rank : int, optional
        The number of signals of any kind, at most 48. It needs at least rank² samples. By default
        it is estimated.
    sources : int, optional
        How many of them have a constant modulus. By default it is estimated.

    Raises
    ------
    InputError
        If an argument is out of its range.

    Examples
    --------
    >>> scene = bd.Scene(bd.ULA(4), bd.QPSK(20), [bd.Gaussian(-45)])
    >>> x = scene.simulate(2000, seed=0)
    >>> scene.sinr_db(bd.ACMA().solve(x).weights) > scene.optimal_sinr_db - 1
    True
    """

    rank: int | None = None
    sources: int | None = None

    def __post_init__(self) -> None:
        for name, count in self._fields().items():
            if count is not None:
                self._set(**{name: whole_number(name, count, at_most=_MAX_RANK)})
        if self.rank and self.sources and self.sources > self.rank:
            raise InputError(
                f"sources ({self.sources}) cannot exceed rank ({self.rank}), which counts those "
                "constant-modulus sources and every other signal too."
            )

    def _weights(self, samples: Complex) -> Complex:
        powers, vectors = live_spectrum(samples)
        whitener = vectors / np.sqrt(powers)
        full, count = powers.size, samples.shape[1]

        def best_within(rank: int) -> tuple[float, Complex]:
            white = whitener[:, :rank].conj().T @ samples
            found = _rank_one_members(_near_kernel(white, self.sources))
            dispersions = [dispersion_of(weights.conj() @ white) for weights in found]
            return min(dispersions), whitener[:, :rank] @ found[np.argmin(dispersions)]

        rank = self._rank(powers, count)
        dispersion, weights = best_within(rank)
        # With as many signals as dimensions there is no noise floor, and MDL counts too few.
        few_left = full - rank <= _FEW_NOISE_DIMENSIONS
        doubtful = rank < full and (few_left or dispersion > _POOR_DISPERSION)
        if self.rank is None and doubtful and full <= min(math.isqrt(count), _MAX_RANK // 2):
            rival_dispersion, rival = best_within(full)
            if rival_dispersion < _CLEARLY_BETTER * dispersion * (1 - full**2 / (count + 1)):
                return rival
        return weights

    def _rank(self, powers: Real, count: int) -> int:
        least = self.rank or self.sources or 1
        if least > powers.size:
            raise InputError(
                f"{self!r} asks for {least} signals, but the samples span only {powers.size} "
                "dimension(s). Ask for fewer, or use None to estimate them."
            )
        if least**2 > count:
            raise InputError(
                f"{self!r} needs at least {least}² = {least**2} samples, and there are {count}."
            )
        rank = self.rank or max(least, count_signals(powers, count))
        most = min(math.isqrt(count), _MAX_RANK)
        if rank > most:
            limit = f"{count} samples are enough for only" if most < _MAX_RANK else "it can take"
            warn(
                f"ACMA counts {rank} signals, but {limit} {most}, so it ignores the weakest. "
                "It needs rank² samples; blind() needs fewer."
            )
        return min(rank, most)


def _near_kernel(white: Complex, sources: int | None) -> Complex:
    """An orthonormal basis (K, d, d) of the Hermitian Y for which xᴴYx varies least."""
    rank, count = white.shape
    # Re Y + Im Y holds a Hermitian Y in d² real numbers, and keeps inner products.
    moments = np.zeros((rank**2, rank**2))
    block = max(rank**2, _BLOCK_VALUES // rank**2)
    for start in range(0, count, block):
        part = white[:, start : start + block]
        outer = part[:, None] * part.conj()
        centred = (outer.real + outer.imag - np.eye(rank)[:, :, None]).reshape(rank**2, -1)
        moments += centred @ centred.T
    variances, vectors = np.linalg.eigh(moments / count)
    if sources is None:
        lowest = np.maximum(variances[: rank + 1], _EXACT_FIT)
        sources = 1 + int(np.diff(np.log(lowest)).argmax()) if rank > 1 else 1
    packed = vectors[:, :sources].T.reshape(sources, rank, rank)
    return ((1 + 1j) * packed + (1 - 1j) * packed.transpose(0, 2, 1)) / 2


def _rank_one_members(basis: Complex) -> Complex:
    """The unit rows w whose wwᴴ lie nearest the span of `basis`: its joint diagonalisation."""
    sources = len(basis)
    # Whitening leaves the w almost orthogonal, so any generic member's eigenvectors are near them.
    values, vectors = np.linalg.eigh(np.tensordot(np.sqrt(np.arange(2, sources + 2)), basis, 1))
    rows = vectors.T[np.argsort(-np.abs(values))[:sources]]
    for _ in range(_MOST_POWER_STEPS if sources > 1 else 0):
        images = basis @ rows.T
        shares = np.einsum("si,kis->ks", rows.conj(), images).real
        following = np.einsum("ks,kis->si", shares, images)
        following /= np.linalg.norm(following, axis=1, keepdims=True) + np.finfo(float).tiny
        rows, change = following, np.abs(following - rows).max()
        if change < _CONVERGED:
            break
    return rows
